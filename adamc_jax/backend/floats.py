"""Functions of floats written with bit operations and polynomials, which XLA vectorises.

XLA's CPU backend calls scalar library code for float64 sines and, before JAX 0.12, logarithms.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _layout(dtype: Any) -> tuple[Any, int, int]:
    """The integer type of the same width, the mantissa's length and the exponent's bias."""
    info = np.finfo(dtype)
    return np.dtype(f"int{info.bits}").type, info.nmant, info.maxexp - 1


def split_exponent(x: Array, start: float = 1.0) -> tuple[Array, Array]:
    """(m, e) with x = m * 2**e and start <= m < 2 * start, for a positive normal number."""
    integer, length, _ = _layout(x.dtype)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.asarray(start, x.dtype).view(integer)) >> integer(length)
    mantissa = lax.bitcast_convert_type(bits - (exponent << integer(length)), x.dtype)
    return mantissa, exponent.astype(np.int32).astype(x.dtype)


def power_of_two(exponent: Array) -> Array:
    """Exactly 2**exponent for a whole exponent <= 0, or zero where that underflows."""
    integer, length, bias = _layout(exponent.dtype)
    biased = jnp.maximum(exponent + bias, 0).astype(integer)
    return lax.bitcast_convert_type(biased << integer(length), exponent.dtype)


def _series(coefficients: Sequence[float], x: Array) -> Array:
    terms = coefficients if x.dtype == np.float64 else coefficients[:6]
    total: Any = terms[-1]
    for term in terms[-2::-1]:
        total = total * x + term
    return total


def log(x: Array) -> Array:
    """The logarithm of a positive normal number."""
    mantissa, exponent = split_exponent(x, math.sqrt(0.5))
    ratio = (mantissa - 1) / (mantissa + 1)
    atanh = [2 / (2 * k + 1) for k in range(10)]
    return exponent * math.log(2) + ratio * _series(atanh, ratio * ratio)


def sin(angle: Array) -> Array:
    """The sine of an angle within pi / 2 of zero."""
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]
    return angle * _series(terms, angle * angle)


def clip(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip` by two comparisons, which cost less than XLA's minimum and maximum."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
