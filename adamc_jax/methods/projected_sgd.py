"""The paper's method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import arrays, checks
from ..arrays import Tree
from ..tracing import Traced
from .base import Batch, Method
from .reweighted import ScaledByChoice


class ProjectedSGD(ScaledByChoice):
    """theta <- project(theta - C / sqrt(n) * g), exactly as in the paper.

    The step scales as the integrand's square, so C needs tuning. In place of C, `schedule` takes
    any optax schedule; its count starts at 0. `alpha` is the order of the Rényi objective.
    With `scale_free` the gradient is that of the objective's log, and C near 0.1 suits any scale.
    """

    traced = ("C", "schedule")

    def __init__(
        self,
        C: float | None = None,
        *,
        schedule: Callable[[Any], Any] | None = None,
        alpha: float = 2.0,
        scale_free: bool = False,
    ) -> None:
        if (C is None) == (schedule is None):
            raise ValueError("ProjectedSGD takes exactly one of C and schedule.")
        self.C: Any = None if C is None else arrays.as_real(checks.number("C", C, inclusive=True))
        self.schedule: Any = None
        if schedule is not None:
            checks.function("schedule", schedule)
            self.schedule = jax.tree_util.Partial(schedule)
        self.alpha = checks.number("alpha", alpha, low=1, inclusive=True)
        self._choose_scale(scale_free)

    def update(self, theta: Tree, gradient: Tree, memory: Tree, batch: Batch) -> tuple[Tree, Tree]:
        n = batch.number
        size = self.C / jnp.sqrt(n) if self.schedule is None else self.schedule(n - 1)
        return batch.project(arrays.add(theta, gradient, -size.astype(n.dtype))), memory

    def frozen(self, theta: Tree) -> Method:
        if self.schedule is None:
            return self._wrapped()
        # The count is a float, because an int32 would wrap.
        schedule = Traced("schedule", self.schedule, (np.zeros((), arrays.real()),))
        if getattr(schedule.returned, "shape", None) != ():
            raise ValueError("schedule must return one step size, a scalar.")
        return self._with(schedule=schedule)._wrapped()
