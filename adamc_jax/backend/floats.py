"""Functions of floats written with bit operations and polynomials, which XLA vectorises.

XLA's CPU backend calls scalar library code for float64 sines and, before JAX 0.12, logarithms.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy.special import erfcinv, erfinv

from .fusion import stored


def _layout(dtype: Any) -> tuple[Any, int, int]:
    """The integer type of the same width, the mantissa's length and the exponent's bias."""
    info = np.finfo(dtype)
    return np.dtype(f"int{info.bits}").type, info.nmant, info.maxexp - 1


def split_exponent(x: Array, start: float = 1.0) -> tuple[Array, Array]:
    """(m, e) with x = m * 2**e and start <= m < 2 * start, for a positive normal number."""
    integer, length, _ = _layout(x.dtype)
    bits = x.view(integer)
    exponent = (bits - np.asarray(start, x.dtype).view(integer)) >> integer(length)
    mantissa = (bits - (exponent << integer(length))).view(x.dtype)
    return mantissa, exponent.astype(np.int32).astype(x.dtype)


def power_of_two(exponent: Array) -> Array:
    """Exactly 2**exponent for a whole exponent <= 0, or zero where that underflows."""
    integer, length, bias = _layout(exponent.dtype)
    biased = (exponent + bias).clip(0).astype(integer)
    return (biased << integer(length)).view(exponent.dtype)


def _polynomial(coefficients: Sequence[Any], x: Array) -> Any:
    """Even and odd powers apart, because one long chain of products leaves the core waiting."""
    if len(coefficients) > 5:
        even, odd = (_polynomial(coefficients[first::2], x * x) for first in (0, 1))
        return even + x * odd
    return functools.reduce(lambda total, term: total * x + term, coefficients[::-1])


def _series(coefficients: Sequence[float], x: Array) -> Array:
    return _polynomial(coefficients if x.dtype == np.float64 else coefficients[:6], x)


def log(x: Array) -> Array:
    """The logarithm of a positive normal number."""
    mantissa, exponent = split_exponent(x, math.sqrt(0.5))
    return _log_of_parts((mantissa - 1) / (mantissa + 1), exponent)


def log1p(x: Array) -> Array:
    mantissa, exponent = split_exponent(1 + x, math.sqrt(0.5))
    return _log_of_parts(jnp.where(exponent == 0, x, mantissa - 1) / (mantissa + 1), exponent)


def _log_of_parts(ratio: Array, exponent: Array) -> Array:
    """log (m * 2**exponent), where ratio = (m - 1) / (m + 1)."""
    atanh = [2 / (2 * k + 1) for k in range(10)]
    return exponent * math.log(2) + ratio * _series(atanh, ratio * ratio)


def sin(angle: Array) -> Array:
    """The sine of an angle within pi / 2 of zero."""
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]
    return angle * _series(terms, angle * angle)


def erf_inv(x: Array) -> Array:
    """For float64. It is one polynomial, where XLA's chooses among three."""
    x = stored(x)
    rest = (1 - x) * (1 + x)
    ratio = _polynomial(_erf_inv_terms(), _BEND / (_POLE - log(rest)) - _CENTRE)
    return x / jnp.where(rest > 0, ratio, jnp.where(rest == 0, 0, np.nan))


# With w = -log(1 - x²), t = _BEND / (_POLE + w) - _CENTRE runs from 1 to -1 as w goes from 0 to 37.
_POLE = 10.0
_BEND = 2 / (1 / _POLE - 1 / (_POLE + 37))
_CENTRE = _BEND / _POLE - 1


@functools.cache
def _erf_inv_terms() -> list[float]:
    def ratio(t: Any) -> Any:
        w = _BEND / (t + _CENTRE) - _POLE
        x = np.sqrt(-np.expm1(-w))
        return x / np.where(w < 1, erfinv(x), erfcinv(np.exp(-w) / (1 + x)))

    nodes = chebyshev.chebpts1(512)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, ratio(nodes), 31)).tolist()


def clip(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip` by two comparisons, which cost less than XLA's minimum and maximum."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
