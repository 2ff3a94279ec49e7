"""Linear algebra on one matrix, in closed form when it is tiny.

On a CPU, `cholesky` and `eigh` make one LAPACK call a matrix, which costs many times the rest of
a step. The closed forms are plain arithmetic, so they vectorise across chains.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..arrays import matmul
from .fusion import stored

LARGEST_UNROLLED = 4


def _assemble(rows: Sequence[Sequence[Any]]) -> Array:
    """A lower-triangular matrix from its entries. Selects fuse better than concatenation."""
    place = np.arange(len(rows) ** 2).reshape(len(rows), -1)
    matrix = jnp.zeros(place.shape, rows[0][0].dtype)
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            matrix = jnp.where(place == place[i, j], entry, matrix)
    return matrix


def inverse_cholesky(matrix: Array) -> Array:
    """The lower-triangular R with inv(matrix) = R.T @ R. Not finite unless positive definite."""
    n = matrix.shape[0]
    if n > LARGEST_UNROLLED:
        identity = np.eye(n, dtype=matrix.dtype)
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    inverse: list[list[Any]] = []
    for i in range(n):
        row = [sum(inverse[j][k] * matrix[i, k] for k in range(j + 1)) for j in range(i)]
        pivot = 1 / lax.sqrt(matrix[i, i] - sum(entry * entry for entry in row))
        below = [-pivot * sum(row[k] * inverse[k][j] for k in range(j, i)) for j in range(i)]
        inverse.append([*below, pivot])
    return _assemble(inverse)


def log_diagonal(matrix: Array) -> Array:
    """The sum of the logs of the diagonal entries."""
    if matrix.shape[0] > LARGEST_UNROLLED:
        return jnp.sum(jnp.log(jnp.diagonal(matrix)))
    product = matrix[0, 0]
    for i in range(1, matrix.shape[0]):
        product *= matrix[i, i]
    return jnp.log(product)


def clip_eigenvalues(matrix: Array, low: Any, high: Any) -> Array:
    """The nearest symmetric matrix with eigenvalues in [low, high]."""
    if matrix.shape[0] == 1:
        return jnp.clip(matrix, low, high)
    if matrix.shape[0] == 2:
        return _clip_two_by_two(matrix, low, high)
    symmetric = (matrix + matrix.T) / 2
    if matrix.shape[0] == 3:
        return _clip_three_by_three(stored(symmetric), low, high)
    values, vectors = jnp.linalg.eigh(symmetric)
    clipped = jnp.clip(values, low, high)
    nearest = matmul(vectors * clipped, vectors.T)
    return jnp.where(jnp.all(clipped == values), symmetric, (nearest + nearest.T) / 2)


def _clip_two_by_two(matrix: Array, low: Any, high: Any) -> Array:
    # The matrix is middle * I + [[tilt, shear], [shear, -tilt]], with eigenvalues middle ± gap.
    middle, tilt = (matrix[0, 0] + matrix[1, 1]) / 2, (matrix[0, 0] - matrix[1, 1]) / 2
    shear = (matrix[0, 1] + matrix[1, 0]) / 2
    extent = jnp.maximum(jnp.abs(tilt) + jnp.abs(shear), jnp.finfo(matrix.dtype).tiny ** 0.5)
    gap = extent * lax.sqrt((tilt / extent) ** 2 + (shear / extent) ** 2)
    upper, lower = jnp.clip(middle + gap, low, high), jnp.clip(middle - gap, low, high)
    shrink = (upper - lower) / (2 * jnp.where(gap > 0, gap, 1))
    sign = np.array([[1, 0], [0, -1]], matrix.dtype)
    return jnp.where(sign == 0, shrink * shear, (upper + lower) / 2 + sign * (shrink * tilt))


def _clip_three_by_three(matrix: Array, low: Any, high: Any) -> Array:
    """One eigenvalue always stands clear of the others, so it is found to full precision. The
    other two are then a 2 x 2 problem in the plane that is normal to its eigenvector."""
    eye, floor = np.eye(3, dtype=matrix.dtype), jnp.finfo(matrix.dtype).tiny ** 0.5
    mean = (matrix[0, 0] + matrix[1, 1] + matrix[2, 2]) / 3
    centred = matrix - mean * eye
    extent = jnp.maximum(jnp.sum(jnp.abs(centred)), floor)
    size = jnp.maximum(extent * lax.sqrt(jnp.sum((centred / extent) ** 2) / 6), floor)
    # Its eigenvalues are the roots of x**3 - 3 x = determinant, and the largest is over sqrt(3).
    unit = centred / size
    square = matmul(unit, unit)
    determinant = jnp.sum(square * unit) / 3
    root = 3**0.5 + (1 - 3**0.5 / 2) * jnp.abs(determinant)
    for _ in range(3):
        root = (2 * root**3 + jnp.abs(determinant)) / (3 * root**2 - 3)
    root = jnp.where(determinant < 0, -root, root)
    along = (square + root * unit + (root**2 - 3) * eye) / (3 * root**2 - 3)
    tilt = unit + root / 2 * eye - 1.5 * root * along
    gap = lax.sqrt(jnp.sum(tilt**2) / 2)

    values = [mean + size * x for x in (root, gap - root / 2, -gap - root / 2)]
    lone, upper, lower = (jnp.clip(value, low, high) for value in values)
    shrink, middle = (upper - lower) / (2 * jnp.where(gap > 0, gap, 1)), (upper + lower) / 2
    nearest = middle * eye + (lone - middle) * along + shrink * tilt
    inside = (lone == values[0]) & (upper == values[1]) & (lower == values[2])
    return jnp.where(inside, matrix, nearest)
