"""Problems of our own, each with a closed form or a one-dimensional quadrature.

They differ from the published suites in their peaks, ridges, kinks, dimensions and marginals, and
so guard against defaults that only suit those.
"""

import math

import numpy as np
from scipy import integrate, special, stats

import adamc_jax as am

from .case import Case
from .integrals import UNIT, column, genz, peaks
from .models import modes, regression
from .reliability import normals

INF = math.inf
sf = stats.norm.sf


def quad(f, low, high):
    return integrate.quad(f, low, high, epsabs=0, epsrel=1e-11, limit=400)[0]


def peak_case(name, centres, sharpness):
    centres, root = np.array(centres, float), math.sqrt(sharpness)
    sides = (special.erf(root * (1 - centres)) + special.erf(root * centres)) / 2
    truth = np.mean(np.prod(sides * math.sqrt(math.pi / sharpness), axis=1))
    return Case(name, "integrate", peaks(centres, sharpness), UNIT * centres.shape[1], truth)


def product_peak(dim):
    c, w = np.linspace(3, 9, dim), np.linspace(0.2, 0.7, dim)
    truth = np.prod(c * (np.arctan(c * (1 - w)) + np.arctan(c * w)))
    return Case(f"product-peak-{dim}", "integrate", genz("product-peak", c, w), UNIT * dim, truth)


def g_function(xp, x):
    a = column(np.arange(30.0), x)
    return xp.prod((xp.abs(4 * x - 2) + a) / (1 + a), axis=0)


def ring(xp, x):
    return xp.exp(-(((xp.hypot(x[0], x[1]) - 0.6) / 0.05) ** 2))


def tilted(xp, x):
    return xp.exp(-((x[0] - 3) ** 2) - 25 * (x[1] - 2 * x[0]) ** 2) / (1 + x[2] ** 2)


_scattered = np.random.default_rng(0).uniform(0.12, 0.88, (6, 5))
INTEGRALS = [
    peak_case("three-peaks-5", _scattered[:3], 80),
    peak_case("six-peaks-3", _scattered[:, :3], 300),
    peak_case("long-ridge-3", np.linspace([0.1, 0.2, 0.9], [0.9, 0.8, 0.1], 60), 400),
    peak_case("needle-3", [[0.31, 0.77, 0.05]], 10**4),
    product_peak(12),
    Case("g-function-30", "integrate", g_function, UNIT * 30, 1.0),
    Case("ring", "integrate", ring, [(-1, 1)] * 2, 2 * math.pi**1.5 * 0.6 * 0.05),
    Case("singular", "integrate", lambda xp, x: (x[0] * x[1] * x[2]) ** -0.5, UNIT * 3, 8.0),
    Case(
        "ball-4",
        "integrate",
        lambda xp, x: 1.0 * (xp.sum(x**2, axis=0) < 1),
        [(-1, 1)] * 4,
        math.pi**2 / 2,
    ),
    Case("unbounded-3", "integrate", tilted, [(-INF, INF)] * 2 + [(0, INF)], math.pi**2 / 10),
]

_slopes = np.cos(np.arange(200.0)) / np.linalg.norm(np.cos(np.arange(200.0)))
_gumbel, _weibull = stats.gumbel_r(10, 2), stats.weibull_min(12, scale=45)
_ROWS = [
    (
        "three-planes-8",
        lambda xp, x: xp.min(xp.stack([4 - x[0], 3 * (4.2 + x[3]), 4.4 - x[6]]), axis=0),
        normals(8),
        1 - (1 - sf(4)) * (1 - sf(4.2)) * (1 - sf(4.4)),
    ),
    ("any-of-6", lambda xp, x: 4.5 - xp.max(x, axis=0), normals(6), 1 - (1 - sf(4.5)) ** 6),
    ("any-of-16", lambda xp, x: 4 - xp.max(x, axis=0), normals(16), 1 - (1 - sf(4)) ** 16),
    ("all-of-5", lambda xp, x: 1.5 - xp.min(x, axis=0), normals(5), sf(1.5) ** 5),
    ("shell-7", lambda xp, x: 40 - xp.sum(x**2, axis=0), normals(7), stats.chi2(7).sf(40)),
    (
        "small-ball-3",
        lambda xp, x: xp.sum((x - 2) ** 2, axis=0) - 0.04,
        normals(3),
        stats.ncx2(3, 12).cdf(0.04),
    ),
    (
        "thin-slab-4",
        lambda xp, x: xp.abs(xp.sum(x, axis=0) / 2 - 3.5) - 0.005,
        normals(4),
        sf(3.495) - sf(3.505),
    ),
    (
        "bowl-30",
        lambda xp, x: 4 - x[0] - 0.05 * xp.sum(x[1:] ** 2, axis=0) + 1.45,
        normals(30),
        quad(lambda s: stats.chi2(29).pdf(s) * sf(5.45 - 0.05 * s), 0, 300),
    ),
    ("plane-200", lambda xp, x: 4.5 - _slopes @ x, normals(200), sf(4.5)),
    (
        "gamma-sum-12",
        lambda xp, x: 50 - xp.sum(x, axis=0),
        [stats.gamma(2)] * 12,
        stats.gamma(24).sf(50),
    ),
    (
        "load-strength",
        lambda xp, x: x[1] - x[0],
        [_gumbel, _weibull],
        quad(lambda r: _weibull.pdf(r) * _gumbel.sf(r), 0, 70),
    ),
    (
        "claims-3",
        lambda xp, x: 25 - xp.sum(x, axis=0),
        [stats.poisson(1), stats.poisson(2), stats.poisson(4)],
        stats.poisson(7).sf(24),
    ),
]
EVENTS = [Case(name, "probability", g, dist, truth, 10**5) for name, g, dist, truth in _ROWS]


def banana(xp, x):
    return -0.5 * ((x[1] - x[0] ** 2 + 1) / 0.1) ** 2


def unknown_scale():
    """Normal data with a gamma prior on the precision, in closed form."""
    count, squares, shape = 400, 37.0, 2.0
    after = shape + count / 2
    truth = special.gammaln(after) - special.gammaln(shape) - after * math.log(1 + squares / 2)
    log_likelihood = lambda xp, tau: count / 2 * xp.log(tau) - tau * squares / 2
    return Case("unknown-scale", "evidence", log_likelihood, stats.gamma(shape), truth)


def banana_evidence():
    spread = math.sqrt(1.01)
    along = lambda t: stats.norm.pdf(t) * stats.norm.pdf(t * t - 1, scale=spread)
    return math.log(0.1 * math.sqrt(2 * math.pi) * quad(along, -8, 8))


_corners = [[2, 2], [2, -1], [-1.5, 1], [-2, -2]]
_basket = np.linspace(0.05, 0.15, 25)
MODELS = [
    modes("four-modes-2", _corners, [0.02, 0.05, 0.03, 0.1], [0.4, 0.1, 0.2, 0.3]),
    modes("two-modes-12", [[0.8] * 12, [-0.8] * 12], [0.15, 0.15], [0.6, 0.4]),
    Case("banana", "evidence", banana, am.StandardNormal(2), banana_evidence()),
    unknown_scale(),
    regression("regression-8", 8, 2000, 0.95, 0.1, 10.0),
    regression("regression-30", 30, 60, 0.5, 1.0, 1.0),
    Case(
        "far-call-25",
        "expectation",
        lambda xp, x: xp.maximum(_basket @ x - 4 * np.linalg.norm(_basket), 0),
        am.StandardNormal(25),
        np.linalg.norm(_basket) * (stats.norm.pdf(4) - 4 * sf(4)),
    ),
    Case(
        "largest-of-10",
        "expectation",
        lambda xp, x: xp.max(x, axis=0),
        [stats.expon()] * 10,
        sum(1 / k for k in range(1, 11)),
    ),
]
CASES = INTEGRALS + EVENTS + MODELS
