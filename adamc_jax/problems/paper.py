"""The paper's examples. docs/method.md says how the reference values were found."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..constraints import Box, Spectral
from ..families import Gaussian, GaussianMean
from ..inputs.standard_normal import StandardNormal
from ..methods import ProjectedSGD
from .problem import Problem

CORNERS = ((0.05, 0.9), (0.8, 0.9), (1.0, 0.7), (0.15, 0.7))
"""The quadrilateral, clockwise."""

_ASIAN_ANSWERS = {50: (4.02243, 3.743), 70: (0.180743, 0.02745)}


def quadrilateral() -> Problem:
    """The area of a quadrilateral, with Gaussian proposals in the paper's set.

    The paper gives no C and no start. Here C = 1, and the first proposal covers the unit square:
    from S = I, the paper's method soon jumps into a corner of the set, and stays.
    """

    def inside(x: Array) -> Array:
        result = jnp.bool_(True)
        for (x0, y0), (x1, y1) in zip(CORNERS, (*CORNERS[1:], CORNERS[0]), strict=True):
            result &= (x1 - x0) * (x[1] - y0) <= (y1 - y0) * (x[0] - x0)
        return result

    return Problem(
        phi=inside,
        log_density=lambda x: np.float32(0),
        family=Gaussian(2),
        constraint=(Box(0, 25), Spectral(1, 50)),
        theta0=(np.array([5.0, 5.0]), 10 * np.eye(2)),
        paper_method=ProjectedSGD(1.0),
        truth=0.16,
        optimal_variance=0.054069,
    )


def asian(strike: float = 50.0) -> Problem:
    """An arithmetic Asian call with 64 fixings under Black-Scholes, with a mean shift."""
    strike = checks.number("strike", strike)
    spot, rate, volatility, maturity, fixings = 50.0, 0.05, 0.3, 1.0, 64
    step = maturity / fixings

    def payoff(x: Array) -> Array:
        returns = (rate - volatility**2 / 2) * step + volatility * math.sqrt(step) * x
        average = spot * jnp.mean(jnp.exp(jnp.cumsum(returns)))
        return math.exp(-rate * maturity) * jnp.maximum(average - strike, 0)

    truth, optimal_variance = _ASIAN_ANSWERS.get(strike, (None, None))
    return Problem(
        phi=payoff,
        log_density=StandardNormal(fixings).log_density,
        family=GaussianMean(fixings),
        constraint=Box(-0.5, 0.5),
        paper_method=ProjectedSGD(0.01),
        truth=truth,
        optimal_variance=optimal_variance,
    )
