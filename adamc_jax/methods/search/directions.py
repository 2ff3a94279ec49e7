"""Finding the few directions that matter in many dimensions.

They are the leading eigenvectors of the mean outer product of the function's gradients. The
gradients come from autodiff or from finite differences. Where there are none, or they vanish, the
slope of a linear regression stands in.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

from ...arrays import matmul
from ...backend.lanes import vectorize
from ...families.warped_mixture import Rotation

_DIFFERENCE = 2.0**-6


def gradients(integrand: Any, z: Array, scale: Array, autodiff: bool) -> Array:
    """At each column of z, with one call or with dim + 1. Outputs count relative to `scale`."""
    dim, count = z.shape
    # Mixing the outputs with signs that vary lets one gradient a point see them all.
    signs = np.random.default_rng(0).choice(np.array([-1, 1], z.dtype), (len(scale), count))
    mixing = signs / scale[:, None]

    def mixed(point: Array, mixing: Array) -> Array:
        return jnp.sum(integrand.returned(point) * mixing)

    if autodiff:
        return vectorize(jax.grad(mixed), z, mixing)
    shifts = _DIFFERENCE * np.eye(dim, dim + 1, dtype=z.dtype)
    around = (z[:, None, :] + shifts[:, :, None]).reshape(dim, -1)
    values = vectorize(mixed, around, jnp.tile(mixing, dim + 1)).reshape(dim + 1, count)
    return values[:-1] - values[-1:]


def regression_slope(z: Array, response: Array) -> Array:
    """The least-squares slope, with the entries that could be noise shrunk towards zero."""
    dim, size = z.shape
    z = z - z.mean(1, keepdims=True)
    response = _unit_columns((response - response.mean())[:, None])[:, 0]
    ridge = 1e-3 * size

    def normal_equations(slope: Array) -> Array:
        return matmul(z, matmul(slope, z)) + ridge * slope

    slope, _ = cg(normal_equations, matmul(z, response), maxiter=12)
    spare = max(size - dim, size / 4)
    noise = jnp.sum((response - matmul(slope, z)) ** 2) / spare**2 + 1e-30
    clear = slope**2 > (2 + 2 * math.log(dim)) * noise
    rest = jnp.sum(jnp.where(clear, 0, slope**2))
    shrink = jnp.maximum(1 - 1.3 * noise * jnp.sum(~clear).astype(z.dtype) / (rest + 1e-30), 0)
    return jnp.where(clear, slope, shrink * slope)


def update_sketch(sketch: Array, slopes: Array, fallback: Array) -> tuple[Array, Rotation]:
    """The new factor F, with F @ F.T the running mean of outer products, and its rotation."""
    dim, lead = sketch.shape
    slopes = _unit_columns(slopes) / math.sqrt(max(slopes.shape[1], 1))
    missing = jnp.sqrt(jnp.maximum(0.9 - jnp.sum(slopes**2), 0))
    # The faint identity settles the directions that nothing else does, as the first axes.
    faint = np.eye(dim, lead, dtype=sketch.dtype) * np.geomspace(
        1e-4, 1e-5, lead, dtype=sketch.dtype
    )
    columns = [0.7 * sketch, slopes, missing * _unit_columns(fallback[:, None]), faint]
    basis, sizes, _ = lax.linalg.svd(jnp.concatenate(columns, 1), full_matrices=False)
    return basis[:, :lead] * sizes[None, :lead], _rotation_onto(basis[:, :lead])


def _unit_columns(columns: Array) -> Array:
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    largest = jnp.abs(columns).max(0, keepdims=True, initial=0)
    columns /= jnp.where(largest > 0, largest, 1)
    return columns / jnp.sqrt(jnp.maximum(jnp.sum(columns**2, 0, keepdims=True), 1))


def _rotation_onto(basis: Array) -> Rotation:
    """A rotation whose first columns are ±basis, in the compact form of Schreiber and Van Loan."""
    dim, lead = basis.shape
    packed, factors = jnp.linalg.qr(basis, mode="raw")
    vectors = (jnp.tril(packed.T, -1) + np.eye(dim, lead, dtype=basis.dtype)) * (factors != 0)[None]
    inverse = jnp.triu(matmul(vectors.T, vectors), 1) + jnp.diag(
        1 / jnp.where(factors != 0, factors, 1)
    )
    return Rotation(solve_triangular(inverse, vectors.T, trans="T").T, vectors)
