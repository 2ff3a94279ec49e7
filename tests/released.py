"""Calls whose files, in data/v1, were written by commit 45e7841. Never write those again."""

import functools
import math

import jax.numpy as jnp
from scipy import stats

import adamc_jax as am


def _margin(x):
    return jnp.minimum(3 - x[0], 3.2 + x[1])


def _log_likelihood(x):
    return -2 * jnp.sum((x - 1) ** 2)


def _payoff(x):
    return jnp.maximum(x - 1, 0)


_small = {"key": 0, "budget": 2**14}
_call = functools.partial(am.expectation, _payoff, stats.norm(), **_small)
_CALL = stats.norm.pdf(1) - stats.norm.sf(1)

# name: (call, truth)
CALLS = {
    "mixture": (
        functools.partial(am.probability, _margin, am.StandardNormal(2), **_small),
        1 - stats.norm.cdf(3) * stats.norm.cdf(3.2),
    ),
    "rotated": (
        functools.partial(
            am.evidence, _log_likelihood, am.StandardNormal(12), components=2, **_small
        ),
        (math.exp(-0.4) / math.sqrt(5)) ** 12,
    ),
    "controlled": (
        functools.partial(_call, control_variates=am.ControlVariates(lambda x: x, 0.0)),
        _CALL,
    ),
    "method": (functools.partial(_call, method=am.methods.NaturalGradient()), _CALL),
    "unadapted": (functools.partial(_call, adapt=0), _CALL),
}
