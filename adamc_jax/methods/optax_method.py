"""Any optax optimiser."""

from typing import Any

import jax

from .. import arrays, checks
from ..arrays import Tree
from ..tracing import Traced
from .base import Batch, Method
from .reweighted import ScaledByChoice


class Optax(ScaledByChoice):
    """An optax optimiser on the paper's gradient, projected after each step.

    `alpha` is the order of the Rényi objective. With `scale_free` the gradient is that of the
    objective's log, whose size does not depend on the integrand's.
    """

    traced = ("start", "advance")

    def __init__(self, optimizer: Any, *, alpha: float = 2.0, scale_free: bool = False) -> None:
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise TypeError(f"optimizer must be like optax.adam(0.01), got {optimizer!r}.")
        self.start: Any = jax.tree_util.Partial(optimizer.init)
        self.advance: Any = jax.tree_util.Partial(optimizer.update)
        self.alpha = checks.number("alpha", alpha, low=1, inclusive=True)
        self._choose_scale(scale_free)

    def init(self, theta: Tree, outputs: int) -> Tree:
        return self.start(theta)

    def update(self, theta: Tree, gradient: Tree, memory: Tree, batch: Batch) -> tuple[Tree, Tree]:
        change, memory = self.advance(gradient, memory, theta)
        return batch.project(arrays.add(theta, change)), memory

    def frozen(self, theta: Tree) -> Method:
        start = Traced("optimizer.init", self.start, (theta,))
        advance = Traced("optimizer.update", self.advance, (theta, start.returned, theta))
        return self._with(start=start, advance=advance)._wrapped()
