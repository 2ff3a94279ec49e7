"""Posteriors and physics integrals after the literature, with the inputs shuffled.

Many parameters are our own, so a truth is for the model as coded. Each is a closed form or a
quadrature, except that of logistic-25: Student-t importance sampling, good to 1.5e-4.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats.norm import logpdf as normal
from scipy import stats

from .case import shuffled

TRUTHS = {
    "loggamma-30": -2.272959398735e-05,
    "eggbox-2": 235.8559403323,
    "shells-10": -14.59049107439,
    "rosenbrock-2": -5.804132363794,
    "rosenbrock-10": -43.10835521465,
    "funnel-10": -40.28250166398,
    "four-modes-16": -47.93171637785,
    "spike-slab-20": 4.615120403316,
    "correlated-100": -257.984590232,
    "many-well-32": 164.6956753132,
    "schools-noncentred-10": -31.31134735229,
    "schools-centred-10": -31.31134735229,
    "regression-21": -7422.707512404,
    "logistic-25": -167.97698,
    "labels-4": -172.008889336,
    "five-groups-10": -132.7490238487,
    "camel-16": 0.8623625040139,
    "circles-2": 0.01368477672497,
    "resonances-6": 2.730818013672,
    "oscillator-32": 0.1380462938488,
    "watson-3": 1.393203929686,
}
TRUTH_ERRORS = {"logistic-25": 1.5e-4}


def box(half_width, dim):
    return [stats.uniform(-half_width, 2 * half_width)] * dim


def covariates(rng, rows, columns, correlation):
    lags = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    return rng.randn(rows, columns) @ np.linalg.cholesky(correlation**lags).T


def loggamma(x):
    """Beaujean and Caldwell's: four modes, and half the other axes skewed."""
    skewed = lambda t, at: 30 * (t - at) - jnp.exp(30 * (t - at)) + math.log(30)
    even = lambda t, at: normal(t, at, 1 / 30)
    modes = [jnp.logaddexp(f(t, 1 / 3), f(t, 2 / 3)) for f, t in ((skewed, x[0]), (even, x[1]))]
    return sum(modes) - math.log(4) + skewed(x[2:16], 2 / 3).sum() + even(x[16:], 2 / 3).sum()


def shells(x):
    radii = jnp.sqrt((x[0] - np.array([3.5, -3.5])) ** 2 + x[1:] @ x[1:])
    return logsumexp(normal(radii, 2, 0.1))


def rosenbrock(x):
    return -100 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2) - jnp.sum((x[:-1] - 1) ** 2)


def funnel(x):
    """Neal's."""
    return normal(x[0], 0, 3) + normal(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def round_peaks(masses, centres, widths):
    widths = np.array(widths)[:, None]
    return lambda x: logsumexp(normal(x, centres, widths).sum(1) + np.log(masses))


def autoregressive(x):
    steps = x[1:] - 2 - 0.95 * (x[:-1] - 2)
    return normal(x[0], 2, 1) + normal(steps, 0, math.sqrt(1 - 0.95**2)).sum()


def many_well(x):
    """Midgley et al.'s sixteen double wells, over a reference prior."""
    well, plain = x.reshape(-1, 2).T
    return jnp.sum(well * (0.5 + well * (6 - well**2)) - plain**2 / 2) - normal(x, 0, 2).sum()


# Rubin's eight schools.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
HYPERPRIORS = [stats.norm(0, 5), stats.halfcauchy(0, 5)]


def schools_noncentred(x):
    return normal(EFFECTS, x[0] + x[1] * x[2:], ERRORS).sum()


def schools_centred(x):
    """Priors must be independent, so the effects have a reference prior that is divided out."""
    group = normal(x[2:], x[0], x[1]) - normal(x[2:], 0, 20)
    return jnp.sum(group + normal(EFFECTS, x[2:], ERRORS))


def linear_model(design, y):
    """The last input is the noise's variance. The data enter through one QR factorisation."""
    triangle = np.linalg.qr(np.column_stack([design, y]), mode="r")

    def log_likelihood(x):
        squares = jnp.sum((triangle[:, :-1] @ x[:-1] - triangle[:, -1]) ** 2)
        return -squares / (2 * x[-1]) - len(y) / 2 * jnp.log(2 * math.pi * x[-1])

    return log_likelihood


def regression():
    rng = np.random.RandomState(2)
    design = covariates(rng, 10_000, 20, 0.8)
    return linear_model(design, design @ rng.randn(20) + 0.5 * rng.randn(10_000))


def logistic():
    rng = np.random.RandomState(3)
    design = covariates(rng, 200, 25, 0.5)
    luck = rng.rand(200)
    sign = np.where(luck < stats.logistic.cdf(design @ (0.3 * rng.randn(25))), 1, -1)
    return lambda x: -jnp.sum(jnp.logaddexp(0, -sign * (design @ x)))


def mixture_means(y):
    """The means of an equal mixture of unit normals. Each ordering of them is a mode."""
    return lambda x: jnp.sum(logsumexp(normal(y[:, None], x), 1) - math.log(len(x)))


def five_groups():
    centres, spreads = np.repeat([[38, 46, 57, 41, 29], [5, 3, 2, 0.4, 1]], 10, axis=1)
    y = np.random.RandomState(6).normal(centres, spreads).reshape(5, 10)
    return lambda x: normal(y, x[:5, None], x[5:, None]).sum()


def camel(x):
    humps = normal(x, np.array([[1 / 3], [2 / 3]]), 0.2 / math.sqrt(2))
    return jnp.mean(jnp.exp(humps.sum(1)))


def circles(x):
    a, b = jnp.stack([x, 1 - x], 1)
    return jnp.sum(b**3 * jnp.exp(-250 * jnp.abs((a - 0.4) ** 2 + (b - 0.6) ** 2 - 0.0625)))


def resonances(x):
    detuning = x - np.array([[0.25], [0.5], [0.75]])
    return jnp.sum(jnp.prod(0.01 / math.pi / (detuning**2 + 1e-4), 1))


def oscillator(x):
    """A path integral on 32 sites, which underflows nearly everywhere."""
    action = 4 * jnp.sum((x - jnp.roll(x, 1)) ** 2) + x @ x / 16
    return jnp.exp(-action) / (math.pi / 4) ** 16


_corners = np.zeros((4, 16))
_corners[:, :2] = [[0, 4], [0, -4], [4, 0], [-4, 0]]
_labelled = np.repeat([-7.5, -2.5, 2.5, 7.5], 15) + np.random.RandomState(5).randn(60)
_EVIDENCE = {
    "loggamma-30": (loggamma, [stats.uniform()] * 30),
    "eggbox-2": (
        lambda x: (2 + jnp.prod(jnp.cos(x / 2))) ** 5,
        [stats.uniform(0, 10 * math.pi)] * 2,
    ),
    "shells-10": (shells, box(6, 10)),
    "rosenbrock-2": (rosenbrock, box(5, 2)),
    "rosenbrock-10": (rosenbrock, box(5, 10)),
    "funnel-10": (funnel, box(15, 1) + box(30, 9)),
    "four-modes-16": (round_peaks([0.4, 0.3, 0.2, 0.1], _corners, [1] * 4), box(10, 16)),
    "spike-slab-20": (round_peaks([100, 1], np.zeros((2, 20)), [0.01, 0.1]), box(0.5, 20)),
    "correlated-100": (autoregressive, [stats.norm(0, 5)] * 100),
    "many-well-32": (many_well, [stats.norm(0, 2)] * 32),
    "schools-noncentred-10": (schools_noncentred, HYPERPRIORS + [stats.norm()] * 8),
    "schools-centred-10": (schools_centred, HYPERPRIORS + [stats.norm(0, 20)] * 8),
    "regression-21": (regression(), [stats.norm(0, 100)] * 20 + [stats.invgamma(1)]),
    "logistic-25": (logistic(), [stats.norm(0, 5)] * 25),
    "labels-4": (mixture_means(_labelled), [stats.norm(0, 10)] * 4),
    "five-groups-10": (five_groups(), [stats.norm(0, 100)] * 5 + [stats.halfcauchy(0, 5)] * 5),
}
_INTEGRALS = {
    "camel-16": (camel, [(0, 1)] * 16),
    "circles-2": (circles, [(0, 1)] * 2),
    "resonances-6": (resonances, [(0, 1)] * 6),
    "oscillator-32": (oscillator, [(-5, 5)] * 32),
    "watson-3": (lambda x: math.pi**-3 / (1 - jnp.prod(jnp.cos(x))), [(0, math.pi)] * 3),
}
CASES = [
    shuffled(name, task, *rows[name], TRUTHS[name], TRUTH_ERRORS.get(name, 0))
    for task, rows in (("evidence", _EVIDENCE), ("integrate", _INTEGRALS))
    for name in rows
]
