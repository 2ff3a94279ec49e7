"""Long sums over an axis that is not the last, which XLA's CPU backend does slowly."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def total(array: Array, axis: int) -> Array:
    return jnp.sum(array, axis, dtype=array.dtype)


def running_sum(array: Array, axis: int) -> Array:
    return lax.cumsum(array, axis)


def column_sums(matrix: Array) -> Array:
    if len(matrix) > 12:
        return total(matrix, 0)
    return sum((matrix[i] for i in range(1, len(matrix))), matrix[0])
