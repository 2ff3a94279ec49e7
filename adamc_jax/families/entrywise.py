"""The shared part of families whose point is a scalar, or `dim` independent entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays, checks
from ..arrays import Tree
from .exponential_family import ExponentialBase


class Entrywise(ExponentialBase):
    covers_space = False

    def __init__(self, dim: int | None = None) -> None:
        self.shape = () if dim is None else (checks.count("dim", dim, high=2**24),)

    @property
    def entries(self) -> int:
        return int(np.prod(self.shape))

    def filled(self, value: float) -> np.ndarray:
        return np.full(self.shape, value, arrays.real())

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        # Entries are independent, so one Hessian-vector product gives a column for all of them.
        leaves, structure = jax.tree.flatten(theta)

        def column(index: int) -> list[Array]:
            unit = [jnp.full_like(leaf, i == index) for i, leaf in enumerate(leaves)]
            _, change = jax.jvp(
                self.mean_statistic, (theta,), (jax.tree.unflatten(structure, unit),)
            )
            return jax.tree.leaves(change)

        if len(leaves) == 1:
            return gradient / column(0)[0]
        (a, b), (_, c) = column(0), column(1)
        first, second = gradient
        reduced = (second - b / a * first) / (c - b / a * b)
        return (first - b * reduced) / a, reduced
