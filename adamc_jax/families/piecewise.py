"""Densities whose logarithm is piecewise linear between evenly spaced knots.

The functions here work in knot units, on a table of log heights with the knots on its last axis.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays, checks
from ..arrays import Tree
from ..constraints import Box
from ..noise import Draws, Needs
from .exponential_family import ExponentialBase


def cell_masses(log_heights: Array) -> Array:
    """The integral over each cell between two knots."""
    left, right = log_heights[..., :-1], log_heights[..., 1:]
    half = (right - left) / 2
    # A series near zero keeps sinh(x) / x, and its first two derivatives, accurate.
    small = jnp.abs(half) < 0.25
    safe, x2 = jnp.where(small, 1, half), half * half
    series = 1 + x2 / 6 * (1 + x2 / 20 * (1 + x2 / 42 * (1 + x2 / 72 * (1 + x2 / 110))))
    direct = (jnp.exp(right) - jnp.exp(left)) / (2 * safe)
    return jnp.where(small, jnp.exp(left + half) * series, direct)


def offset_in_cell(mass: Array, log_height: Array, slope: Array) -> Array:
    """How far from a knot the density exp(log_height + slope * t) has integrated to `mass`."""
    flat = mass * jnp.exp(-log_height)
    bend = jnp.maximum(flat * slope, jnp.finfo(mass.dtype).epsneg - 1)
    return jnp.where(jnp.abs(bend) < 1e-12, flat, jnp.log1p(bend) / slope)


class PiecewiseLogLinear(ExponentialBase):
    """A product over the axes of a box, each with a piecewise log-linear density.

    theta, of shape (dim, knots), holds the log heights at evenly spaced knots. It starts at zero,
    the uniform distribution. The statistic is the knots' hat functions.
    """

    traced = ("low", "width")
    covers_space = False

    def __init__(self, bounds: Any, knots: int = 32) -> None:
        box = np.asarray(bounds, float)
        if box.ndim != 2 or box.shape[1] != 2 or not np.all(np.isfinite(box) & (np.diff(box) > 0)):
            raise ValueError(f"bounds must be finite pairs [(low, high), ...], got {bounds!r}.")
        self.knots = checks.count("knots", knots, low=2, high=4096)
        self.low = arrays.as_real(box[:, 0])
        self.width = arrays.as_real((box[:, 1] - box[:, 0]) / (self.knots - 1))

    def default_theta(self) -> Tree:
        return np.zeros((len(self.low), self.knots), arrays.real())

    def default_constraint(self, theta0: Tree) -> Tree:
        return Box(-15.0, 15.0)

    def log_partition(self, theta: Array) -> Array:
        return jnp.sum(jnp.log(cell_masses(theta).sum(-1) * self.width))

    def statistic(self, x: Array) -> Array:
        position = jnp.clip((x - self.low) / self.width, 0, self.knots - 1)
        knots = np.arange(self.knots, dtype=arrays.real())
        return jnp.maximum(1 - jnp.abs(position[:, None] - knots[None]), 0)

    @property
    def needs(self) -> Needs:
        return Needs(uniforms=len(self.low))

    def transform(self, theta: Array, draws: Draws) -> Array:
        def invert(log_heights: Array, uniform: Array) -> Array:
            cumulative = jnp.cumsum(jnp.pad(cell_masses(log_heights), (1, 0)))
            mass = uniform * cumulative[-1]
            cell = jnp.sum(cumulative[1:-1] < mass, dtype=np.int32)
            slope = log_heights[cell + 1] - log_heights[cell]
            offset = offset_in_cell(mass - cumulative[cell], log_heights[cell], slope)
            return cell.astype(offset.dtype) + jnp.clip(offset, 0, 1)

        return self.low + self.width * jax.vmap(invert)(theta, draws.uniform)

    def natural(self, theta: Array, gradient: Array) -> Array:
        def solve(log_heights: Array, gradient: Array) -> Array:
            # The second moments of the hat functions are tridiagonal. They equal the Fisher
            # matrix on the steps that change the density, and are not singular.
            def integral(log_heights: Array) -> Array:
                return cell_masses(log_heights).sum()

            moments = jax.hessian(integral)(log_heights) / integral(log_heights)
            step = jnp.linalg.solve(moments, gradient - jnp.mean(gradient))
            return step - jnp.mean(step)

        return jax.vmap(solve)(theta, gradient)
