"""A failure probability whose function solves an ODE, at about 10 µs a point.

Gompertz growth, y' = r y log(K / y), exceeds a limit. Its rate, capacity and start are lognormal.
Given the rate, the log of the exact solution is normal, so the truth is one quadrature.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

from .case import Case

RATE, CAPACITY, START = (1.0, 0.25), (10.0, 0.2), (1.0, 0.3)
"""Each one's median, and the standard deviation of its log."""
LIMIT, STEPS, PIECE = 10.0, 500, 512


def _margin(x):
    """By Runge and Kutta's fourth-order method, up to time one."""
    rate, capacity, start = x
    slope, h = (lambda y: rate * y * jnp.log(capacity / y)), 1 / STEPS

    def step(y, _):
        a = slope(y)
        b = slope(y + h / 2 * a)
        c = slope(y + h / 2 * b)
        return y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c)), None

    return LIMIT - jax.lax.scan(step, start, None, length=STEPS)[0]


_compiled = jax.jit(_margin)


def margin(xp, x):
    """The peers get the same compiled solver, in pieces of one size so that it compiles once."""
    if xp is not np:
        return _margin(x)
    padded = np.pad(x, ((0, 0), (0, -x.shape[1] % PIECE)), mode="edge")
    pieces = [_compiled(piece) for piece in np.split(padded, padded.shape[1] // PIECE, 1)]
    return np.concatenate(pieces)[: x.shape[1]]


def _chance_given(score):
    left = math.exp(-RATE[0] * math.exp(RATE[1] * score))
    mean = (1 - left) * math.log(CAPACITY[0]) + left * math.log(START[0])
    spread = math.hypot((1 - left) * CAPACITY[1], left * START[1])
    return stats.norm.sf(math.log(LIMIT), mean, spread)


TRUTH = integrate.quad(lambda z: stats.norm.pdf(z) * _chance_given(z), -10, 10, epsabs=0)[0]
INPUTS = [stats.lognorm(spread, scale=median) for median, spread in (RATE, CAPACITY, START)]
CASES = [Case("growth-ode", "probability", margin, INPUTS, TRUTH)]
