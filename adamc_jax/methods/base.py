"""What the engine asks of a method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .. import constraints
from ..arrays import Tree
from ..parts import Part
from ..weights import Weights


class Batch(NamedTuple):
    """What one step saw. Points are on the last axis."""

    number: Array
    """The step's number n = 1, 2, ..., as a float."""
    x: Tree
    log_q: Array
    weights: Weights
    family: Any = None
    constraint: Tree = None
    margin: Any = None
    """An event's g at each point, or infinity where the nominal density is zero."""

    def project(self, theta: Tree) -> Tree:
        return constraints.project(self.constraint, theta)


class Method(Part):
    """How theta moves. A subclass defines `update`, and `init` if it has a memory."""

    alpha: float = 2.0
    """The objective is E|w|**alpha: 2 is the variance, and 1 stands for the cross-entropy."""
    default_weights: ClassVar[str] = "uniform"
    uses_gradient: ClassVar[bool] = True
    samples_per_move: ClassVar[int] = 1
    """Up to 64. Steps with fewer samples may be joined, and reach `update` as one batch."""

    def init(self, theta: Tree, outputs: int) -> Tree:
        """The memory before the first step."""
        return ()

    def emphasis(self, memory: Tree, batch: Batch) -> tuple[Array, Tree]:
        """Each point's coefficient in the gradient, and the new memory."""
        size = jnp.sum(batch.weights.linear() ** 2, axis=0)
        return (size if self.alpha == 2 else size ** (self.alpha / 2)) / size.size, memory

    def update(self, theta: Tree, gradient: Tree, memory: Tree, batch: Batch) -> tuple[Tree, Tree]:
        """The next theta, inside the constraint, and the next memory."""
        raise NotImplementedError

    def frozen(self, theta: Tree) -> "Method":
        """This method, with any user's functions traced for parameters shaped like `theta`."""
        return self

    def _name(self) -> str:
        return type(self).__name__

    def _counts(self, memory: Tree) -> Any:
        """A factor in the next step's weight in the average, or None."""
        return None


def running_level(log_level: Array, logs: Array, share: Array) -> tuple[Array, Array]:
    """Each row of exp(`logs`) over its running mean, of which it makes up `share`, and the log of
    that mean."""
    peak = jnp.maximum(log_level, jnp.max(logs, axis=1))
    seen = peak > -jnp.inf
    peak = jnp.where(seen, peak, 0)
    sizes = jnp.exp(logs - peak[:, None])
    level = (1 - share) * jnp.exp(log_level - peak) + share * jnp.mean(sizes, axis=1)
    return sizes / jnp.where(seen, level, 1)[:, None], peak + jnp.log(level)


class Fixed(Method):
    """No adaptation: ordinary importance sampling at `theta0`."""

    uses_gradient = False

    def update(self, theta: Tree, gradient: Tree, memory: Tree, batch: Batch) -> tuple[Tree, Tree]:
        return theta, memory
