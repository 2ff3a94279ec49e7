"""What the engine asks of a method."""

from typing import Any, ClassVar, NamedTuple, Self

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

    def frozen(self, theta: Tree) -> Self:
        """This method, with any user's functions traced for parameters shaped like `theta`."""
        return self


class Fixed(Method):
    """No adaptation: ordinary importance sampling at `theta0`."""

    uses_gradient = False

    def update(self, theta: Tree, gradient: Tree, memory: Tree, batch: Batch) -> tuple[Tree, Tree]:
        return theta, memory
