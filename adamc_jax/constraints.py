"""Convex sets for theta, with their exact Euclidean projections.

A constraint is one of these, or a pytree of them shaped like theta, with None for a free part.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import arrays, checks
from .arrays import Tree
from .backend import floats, linalg
from .parts import Part

__all__ = ["Ball", "Box", "Constraint", "Simplex", "Spectral"]


class Constraint(Part):
    """A closed convex set. Subclass it and define `project` to add your own."""

    def project(self, theta: Tree) -> Tree:
        """The nearest point of the set."""
        raise NotImplementedError


class _Interval(Constraint):
    traced = ("low", "high")

    def __init__(self, low: Any = -np.inf, high: Any = np.inf) -> None:
        self.low, self.high = arrays.as_real(low), arrays.as_real(high)
        if arrays.is_traced((low, high)):
            return
        if not np.all((self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)):
            raise ValueError(
                f"The constraint {type(self).__name__}(low={low}, high={high}) is empty: "
                "give low <= high, with no NaN."
            )


class Box(_Interval):
    """low <= theta <= high, entry by entry. Bounds are numbers or arrays, and may be infinite."""

    def project(self, theta: Tree) -> Tree:
        return jax.tree.map(lambda leaf: floats.clip(leaf, self.low, self.high), theta)


class Spectral(_Interval):
    """Symmetric matrices whose eigenvalues lie in [low, high]."""

    def project(self, theta: Tree) -> Tree:
        return jax.tree.map(self._project_matrix, theta)

    def _project_matrix(self, matrix: Array) -> Array:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or self.low.ndim + self.high.ndim:
            raise ValueError(
                f"Spectral takes two numbers and bounds a square matrix, not shape {matrix.shape}. "
                "For a Gaussian's (m, S), pass constraint=(None, Spectral(low, high))."
            )
        return linalg.clip_eigenvalues(matrix, self.low, self.high)


class Ball(Constraint):
    """Points within `radius` of `center`, which is a number or is shaped like theta."""

    traced = ("radius", "center")

    def __init__(self, radius: float, center: Tree = 0.0) -> None:
        self.radius = arrays.as_real(checks.number("radius", radius, inclusive=True))
        whole = isinstance(center, list)
        self.center = arrays.as_real(center) if whole else jax.tree.map(arrays.as_real, center)

    def project(self, theta: Tree) -> Tree:
        center = jax.tree.broadcast(self.center, theta)
        offset = arrays.add(theta, center, -1.0)
        # Dividing by the largest entry keeps the norm of a huge step from overflowing.
        largest = jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(offset)]))
        unit = jax.tree.map(lambda leaf: leaf / jnp.where(largest > 0, largest, 1), offset)
        norm = jnp.sqrt(arrays.dot(unit, unit))
        nearest = arrays.add(center, unit, self.radius / jnp.maximum(norm, 1))
        return arrays.select(largest * norm > self.radius, nearest, theta)


class Simplex(Constraint):
    """Vectors that sum to one, with no entry below `floor`."""

    traced = ("floor",)

    def __init__(self, floor: float = 0.0) -> None:
        self.floor = arrays.as_real(checks.number("floor", floor, inclusive=True))

    def project(self, theta: Array) -> Array:
        if not arrays.is_traced(self.floor) and self.floor * theta.size > 1:
            raise ValueError(f"The constraint {self} is empty: lower floor to 1/{theta.size}.")
        theta = theta - jnp.max(theta)
        spare = 1 - self.floor * theta.size
        ranks = np.arange(1, theta.size + 1, dtype=theta.dtype)
        water_level = jnp.max((jnp.cumsum(jnp.sort(theta, descending=True)) - spare) / ranks)
        return self.floor + jnp.maximum(theta - water_level, 0)


def project(constraint: Tree, theta: Tree) -> Tree:
    """The nearest point to `theta` in a constraint, or in a pytree of constraints."""

    def project_part(part: Constraint | None, value: Tree) -> Tree:
        if not isinstance(part, Constraint | None):
            raise TypeError(f"{part!r} is not a constraint; use Box(low, high), for example.")
        return value if part is None else part.project(value)

    return jax.tree.map(
        project_part, constraint, theta, is_leaf=lambda x: isinstance(x, Constraint | None)
    )
