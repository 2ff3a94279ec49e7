"""Sums down the rows of an array whose last axis is wide.

XLA's CPU backend turns `cumsum` and such sums into windowed reductions, which it does not
vectorise. A short `scan` over the rows compiles to one tight loop, several times faster.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..arrays import matmul
from . import platform

LONGEST_UNROLLED = 12
_LONGEST_SCANNED = 512
"""A longer sum is left to XLA, whose tree of partial sums keeps more digits."""


def _is_scanned(array: Array, axis: int) -> bool:
    return platform.on_cpu() and 0 < array.shape[axis] <= _LONGEST_SCANNED


def unrolled(combine: Callable[[Array, Array], Array], array: Array, axis: int) -> Array:
    """A short reduction as plain arithmetic, which fuses with its neighbours."""
    rows = [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]
    return functools.reduce(combine, rows)


def total(array: Array, axis: int = 0) -> Array:
    if 0 < array.shape[axis] <= LONGEST_UNROLLED:
        return unrolled(lax.add, array, axis)
    if not _is_scanned(array, axis):
        return jnp.sum(array, axis, dtype=array.dtype)
    rows = jnp.moveaxis(array, axis, 0)
    return lax.scan(lambda total, row: (total + row, None), jnp.zeros_like(rows[0]), rows)[0]


def running_sum(array: Array, axis: int) -> Array:
    if not _is_scanned(array, axis):
        return lax.cumsum(array, axis)
    rows = jnp.moveaxis(array, axis, 0)
    _, sums = lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)
    return jnp.moveaxis(sums, 0, axis)


def times_columns(matrix: Array, columns: Array) -> Array:
    """matrix @ columns. A small one is plain arithmetic, which fuses and needs no library call."""
    if len(columns) > LONGEST_UNROLLED:
        return matmul(matrix, columns)
    return unrolled(lax.add, matrix[:, :, None] * columns[None], 1)
