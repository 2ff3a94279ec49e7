"""A warp: a density on the real line whose logarithm is piecewise linear, with exponential tails.

Tables have the knots on their last axis. They work in knot units, in which evenly spread knots
would lie at 0, 1, 2, ... and span ±EDGE.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .piecewise import offset_in_cell

KNOTS = 64
EDGE = 8.8
SPACING = 2 * EDGE / (KNOTS - 1)
TAIL_SLOPE = 0.25
"""In knot units: about one for each standard deviation."""


class Warp(NamedTuple):
    log_heights: Any
    """Normalised, so that the density integrates to one over knot units."""
    cumulative: Any
    knots: Any


def log_density(warps: Warp, row: Array, y: Array) -> Array:
    """Many y under one row of `warps`, whose leading axes count as one."""
    warp, position = Warp(*(table.ravel() for table in warps)), (y + EDGE) / SPACING
    knot = _last_below(warp.knots, jnp.broadcast_to(row * KNOTS, y.shape), position)
    offset = position - _look_up(warp.knots, knot)
    height, slope = _line(warp, knot, offset < 0)
    return height + slope * offset - math.log(SPACING)


def quantile(warps: Warp, row: Array, uniform: Array) -> Array:
    """Each uniform through the inverse distribution function of its own row of `warps`."""
    flat = Warp(*(table.ravel() for table in warps))
    knot = _last_below(flat.cumulative, row * KNOTS, uniform)
    mass = uniform - _look_up(flat.cumulative, knot)
    position = _look_up(flat.knots, knot) + offset_in_cell(mass, *_line(flat, knot, mass < 0))
    # Where a cell's density falls steeply, rounding could carry a point past its end.
    end = jnp.where(_is_last(knot), jnp.inf, _look_up(flat.knots, _following(knot)))
    return jnp.minimum(position, end) * SPACING - EDGE


def _line(warp: Warp, knot: Array, before: Array) -> tuple[Array, Array]:
    """The log height at a knot, and its slope from there on, or `before` the first knot."""
    height, following = _look_up(warp.log_heights, knot), _following(knot)
    rise = _look_up(warp.log_heights, following) - height
    slope = rise / (_look_up(warp.knots, following) - _look_up(warp.knots, knot))
    return height, jnp.where(before, TAIL_SLOPE, jnp.where(_is_last(knot), -TAIL_SLOPE, slope))


def _is_last(knot: Array) -> Array:
    return knot & (KNOTS - 1) == KNOTS - 1


def _following(knot: Array) -> Array:
    return jnp.where(_is_last(knot), knot, knot + 1)


def _last_below(table: Array, first: Array, value: Array) -> Array:
    """By bisection among the KNOTS entries from `first`."""
    for jump in (32, 16, 8, 4, 2, 1):
        first += jnp.where(_look_up(table, first + jump) <= value, jump, 0).astype(first.dtype)
    return first


def _look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
