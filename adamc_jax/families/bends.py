"""A bend: one coordinate is shifted and scaled by smooth functions of another.

Each function is a spline in t, the parent's distance from a centre in knots. Its terms are 1, t,
and a rounded |t - knot| for each knot, so it goes on in a straight line beyond the points that it
was fitted to. A bend can be undone in closed form, and so can any sequence of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays

KNOTS = range(-3, 4)
TERMS = 2 + len(KNOTS)
REACH = 8.0
"""Beyond this t a spline is constant, so that a stray point cannot be scaled out of range."""


class Bends(NamedTuple):
    """All the components' bends, in order. Component k has those from ends[k] to ends[k + 1]."""

    ends: Any
    links: Any
    """(bends, 2): the child and the parent."""
    grid: Any
    """(bends, 2): the centre, and the spacing of the knots."""
    coefficients: Any
    """(bends, 2, TERMS): of the shift, and of the log scale."""


def terms(t: Any, xp: Any) -> Any:
    """(TERMS, points), in JAX or in NumPy. It is one expression, so XLA makes one kernel of it."""
    t, row = xp.clip(t, -REACH, REACH)[None], np.arange(TERMS)[:, None]
    rounded = xp.sqrt((t - (row - 2 + KNOTS[0]).astype(t.dtype)) ** 2 + 1)
    return xp.where(row > 1, rounded, xp.where(row == 1, t, 1))


def _at(bends: Bends, index: Array, x: Array) -> tuple[Array, Array, Array]:
    links, grid, coefficients = arrays.row(bends[1:], index)
    t = (arrays.row(x, links[1]) - grid[0]) / grid[1]
    shift, log_scale = arrays.matmul(coefficients, terms(t, jnp))
    return links[0], shift, log_scale


def apply(bends: Bends, k: Array, x: Array, most: int | None = None) -> Array:
    """The columns x through component k's bends. `most` makes the loop's length a constant."""
    first, end = arrays.row(bends.ends, k), arrays.row(bends.ends, k + 1)

    def one(turn: Array, x: Array) -> Array:
        child, shift, log_scale = _at(bends, first + turn, x)
        return arrays.with_row(x, child, shift + jnp.exp(log_scale) * arrays.row(x, child))

    return _repeat(one, x, end - first, most)


def undo(bends: Bends, k: Array, x: Array, most: int | None = None) -> tuple[Array, Array]:
    """The columns before component k's bends, and the log of the volume by which they stretch."""
    first, end = arrays.row(bends.ends, k), arrays.row(bends.ends, k + 1)

    def one(turn: Array, carry: Any) -> Any:
        x, stretch = carry
        child, shift, log_scale = _at(bends, end - 1 - turn, x)
        straight = (arrays.row(x, child) - shift) * jnp.exp(-log_scale)
        return arrays.with_row(x, child, straight), stretch + log_scale

    return _repeat(one, (x, jnp.zeros_like(x[0])), end - first, most)


def _repeat(one: Callable[[Array, Any], Any], start: Any, count: Array, most: int | None) -> Any:
    def masked(turn: Array, carry: Any) -> Any:
        return arrays.select(turn < count, one(turn, carry), carry)

    if most is None:
        return lax.fori_loop(np.int32(0), count, one, start)
    return lax.fori_loop(np.int32(0), np.int32(most), masked, start)
