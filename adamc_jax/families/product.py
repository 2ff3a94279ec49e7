"""Independent families side by side."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import Tree
from ..noise import Draws, Needs
from ..noise.threefry import threefry
from .exponential_family import ExponentialBase


class Product(ExponentialBase):
    """A point is a tuple with one entry for each factor, and so is theta."""

    traced = ("factors",)

    def __init__(self, *factors: ExponentialBase | Sequence[ExponentialBase]) -> None:
        given: Any = factors
        if len(given) == 1 and isinstance(given[0], list | tuple):
            given = given[0]
        if not given or not all(isinstance(factor, ExponentialBase) for factor in given):
            raise TypeError("Product takes exponential families, as in Product(Gamma(), Beta()).")
        self.factors: tuple[ExponentialBase, ...] = tuple(given)

    def _each(self, method: str, *tuples: Tree) -> tuple[Any, ...]:
        rows = zip(self.factors, *tuples, strict=True)
        return tuple(getattr(factor, method)(*args) for factor, *args in rows)

    def _sum(self, method: str, *tuples: Tree) -> Array:
        return functools.reduce(operator.add, self._each(method, *tuples))

    def default_theta(self) -> Tree:
        return self._each("default_theta")

    def default_constraint(self, theta0: Tree) -> Tree:
        return self._each("default_constraint", theta0)

    def as_theta(self, value: Tree) -> Tree:
        if not isinstance(value, list | tuple) or len(value) != len(self.factors):
            raise ValueError(f"theta0 must be a tuple of {len(self.factors)}, one for each factor.")
        return self._each("as_theta", value)

    def point_shape(self, theta: Tree) -> Tree:
        return self._each("point_shape", theta)

    def frozen(self, theta: Tree) -> Self:
        return self._with(factors=self._each("frozen", theta))

    def log_partition(self, theta: Tree) -> Array:
        return self._sum("log_partition", theta)

    def statistic(self, x: Tree) -> Tree:
        return self._each("statistic", x)

    def log_base(self, x: Tree) -> Array:
        return self._sum("log_base", x)

    def mean_statistic(self, theta: Tree) -> Tree:
        return self._each("mean_statistic", theta)

    def log_prob(self, theta: Tree, x: Tree) -> Array:
        return self._sum("log_prob", theta, x)

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        return self._each("natural", theta, gradient)

    def restrain(self, theta: Tree, step: Tree) -> Tree:
        return self._each("restrain", theta, step)

    def is_valid(self, theta: Tree) -> Array:
        return jnp.all(jnp.stack(self._each("is_valid", theta)))

    @property
    def needs(self) -> Needs:
        normals, uniforms, keys = zip(*(factor.needs for factor in self.factors), strict=True)
        return Needs(sum(normals), sum(uniforms), any(keys))

    def transform(self, theta: Tree, draws: Draws) -> Tree:
        shares, normals, uniforms = [], 0, 0
        for index, (more_normals, more_uniforms, key) in enumerate(f.needs for f in self.factors):
            counter = np.uint32(index), np.uint32(0)
            shares.append(
                Draws(
                    draws.normal[normals : normals + more_normals] if more_normals else None,
                    draws.uniform[uniforms : uniforms + more_uniforms] if more_uniforms else None,
                    jnp.stack(threefry(tuple(draws.key), counter)) if key else None,
                )
            )
            normals, uniforms = normals + more_normals, uniforms + more_uniforms
        return self._each("transform", theta, shares)
