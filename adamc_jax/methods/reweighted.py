"""Any method, on other weights than the estimate's: rescaled ones, or those of a level."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays
from ..arrays import Tree
from ..weights import Weights
from .base import Batch, Method, running_level
from .levels import elite, levelled

SCALE_MEMORY = 1024
"""In samples. The running size of the weights forgets older ones, which another theta drew."""


class _Reweighted(Method):
    """Its memory is a pair: its own, and the inner method's."""

    traced = ("inner",)

    def __init__(self, inner: Method) -> None:
        self.inner = inner

    def _start(self, outputs: int) -> Tree:
        raise NotImplementedError

    def _reweigh(self, own: Tree, batch: Batch) -> tuple[Weights, Tree]:
        raise NotImplementedError

    @property
    def uses_gradient(self) -> bool:  # type: ignore[override]
        return self.inner.uses_gradient

    @property
    def default_weights(self) -> str:  # type: ignore[override]
        return self.inner.default_weights

    def _name(self) -> str:
        return self.inner._name()

    def init(self, theta: Tree, outputs: int) -> Tree:
        return self._start(outputs), self.inner.init(theta, outputs)

    def emphasis(self, memory: Tree, batch: Batch) -> tuple[Array, Tree]:
        weights = self._reweigh(memory[0], batch)[0]
        emphasis, inner = self.inner.emphasis(memory[1], batch._replace(weights=weights))
        return emphasis, (memory[0], inner)

    def update(self, theta: Tree, gradient: Tree, memory: Tree, batch: Batch) -> tuple[Tree, Tree]:
        weights, own = self._reweigh(memory[0], batch)
        batch = batch._replace(weights=weights)
        theta, inner = self.inner.update(theta, gradient, memory[1], batch)
        return theta, (own, inner)


class ScaleFree(_Reweighted):
    """Each output's |w|**alpha over its running mean, for the gradient of that mean's log."""

    def _start(self, outputs: int) -> Tree:
        return np.full(outputs, -np.inf, arrays.real())

    def _reweigh(self, own: Tree, batch: Batch) -> tuple[Weights, Tree]:
        alpha, logs = self.inner.alpha, batch.weights.log_abs()
        points = logs.shape[1]
        share = jnp.maximum(1 / batch.number, points / (points + SCALE_MEMORY))
        ratios, log_level = running_level(own, alpha * logs, share)
        return Weights(ratios ** (1 / alpha), jnp.zeros_like(ratios)), log_level


class Levels(_Reweighted):
    """Until a batch meets the event often enough, its best points stand in for it.

    The weights are relative to the batch's own, since each level is far rarer than the last.
    """

    samples_per_move = 64

    def _start(self, outputs: int) -> Tree:
        return np.zeros((), arrays.real())

    def _counts(self, memory: Tree) -> Any:
        """Only after the first such batch. That is known before the next is drawn, so the estimate
        stays unbiased, and it is spared the steps that could hardly have met the event."""
        return memory[0]

    def _reweigh(self, own: Tree, batch: Batch) -> tuple[Weights, Tree]:
        is_drawn = batch.margin < np.inf
        found = levelled(
            jnp.where(batch.margin <= 0, 0, -np.inf).astype(own.dtype)[None],
            elite(-batch.margin, is_drawn)[None],
            jnp.where(is_drawn, batch.weights.log_factor[0], -np.inf),
        )
        value = (found.weight * found.weight.size)[None]
        return Weights(value, jnp.zeros_like(value)), jnp.maximum(own, found.has_arrived[0])


class ScaledByChoice(Method):
    """A method whose step depends on the integrand's scale, unless it is made `scale_free`."""

    scale_free = False

    def _choose_scale(self, scale_free: bool) -> None:
        # An attribute of the instance enters its fingerprint, which older checkpoints must match.
        if scale_free:
            self.scale_free = True

    def _wrapped(self) -> Self | ScaleFree:
        return ScaleFree(self) if self.scale_free else self
