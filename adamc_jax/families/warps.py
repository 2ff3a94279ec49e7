"""A warp: a density on the real line whose logarithm is piecewise linear, with exponential tails.

Its knots span ±EDGE. Tables have the knots on their last axis, and work in knot units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul
from .piecewise import cell_masses, offset_in_cell

KNOTS = 64
EDGE = 8.8
SPACING = 2 * EDGE / (KNOTS - 1)
TAIL_SLOPE = 0.25
"""For each knot's distance: about one for each standard deviation."""


class Warp(NamedTuple):
    log_heights: Any
    """Normalised, so that the density integrates to one over knot units."""
    cumulative: Any


def from_heights(log_heights: Array) -> Warp:
    log_heights -= log_heights.max(-1, keepdims=True)
    tails = jnp.exp(log_heights[..., :: KNOTS - 1]) / TAIL_SLOPE
    masses = jnp.concatenate([tails[..., :1], cell_masses(log_heights), tails[..., 1:]], -1)
    cumulative = matmul(masses, np.triu(np.ones((KNOTS + 1,) * 2, masses.dtype)))
    total = cumulative[..., -1:]
    return Warp(log_heights - jnp.log(total), cumulative[..., :-1] / total)


def locate(y: Array) -> tuple[Array, Array, Array]:
    """Each y's cell, its fraction of the way across, and its distance beyond the last knot."""
    position = (y + EDGE) / SPACING
    inside = jnp.clip(position, 0, KNOTS - 1)
    cell = jnp.minimum(jnp.floor(inside), KNOTS - 2)
    return cell.astype(np.int32), inside - cell, jnp.abs(position - inside)


def log_density(log_heights: Array, y: Array) -> Array:
    """For one warp and many y."""
    cell, fraction, beyond = locate(y)
    left, right = _look_up(log_heights, cell), _look_up(log_heights, cell + 1)
    return left + fraction * (right - left) - TAIL_SLOPE * beyond - float(np.log(SPACING))


def quantile(warps: Warp, row: Array, uniform: Array) -> Array:
    """Each uniform through the inverse distribution function of its own row of `warps`."""
    heights, cumulative = (table.ravel() for table in warps)
    knot = row * KNOTS
    for jump in (32, 16, 8, 4, 2, 1):
        knot += jnp.where(_look_up(cumulative, knot + jump) <= uniform, jump, 0).astype(knot.dtype)
    mass, height = uniform - _look_up(cumulative, knot), _look_up(heights, knot)
    last = knot - row * KNOTS == KNOTS - 1
    slope = _look_up(heights, jnp.where(last, knot, knot + 1)) - height
    slope = jnp.where(mass < 0, TAIL_SLOPE, jnp.where(last, -TAIL_SLOPE, slope))
    offset = offset_in_cell(mass, height, slope)
    offset = jnp.where(last, offset, jnp.minimum(offset, 1))
    return ((knot - row * KNOTS).astype(offset.dtype) + offset) * SPACING - EDGE


def _look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
