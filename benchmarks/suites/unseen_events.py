"""Rare events written once the search had settled. Truths are by quadrature or by counting."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from .events import case, network

_FACTOR, _WEIGHTS = np.linspace(-10, 10, 4001), stats.norm.pdf(np.linspace(-10, 10, 4001)) / 200


def given_factor(threshold, loading):
    """The chance that loading * factor + noise, of unit variance, is above the threshold."""
    return stats.norm.sf((threshold - loading * _FACTOR) / math.sqrt(1 - loading**2))


def one_factor(z, loading):
    return loading * z[0] + math.sqrt(1 - loading**2) * z[1:]


def walk_reaches(level, drift, steps):
    """By carrying the density of the paths that have not yet, on a fine grid."""
    width = 0.02
    places = level - width * (np.arange(12_000) + 0.5)
    kernel = stats.norm.pdf(width * np.arange(-500, 501), -drift) * width
    mass, reached = stats.norm.pdf(places, drift) * width, stats.norm.sf(level, drift)
    for _ in range(steps - 1):
        reached += mass @ stats.norm.sf(level - places, drift)
        mass = np.convolve(mass, kernel, "same")
    return reached


GRID = [(i, i + 1) for i in range(12) if i % 4 < 3] + [(i, i + 4) for i in range(8)]
CHANCES = np.resize([0.001, 0.004, 0.0005], len(GRID))


def grid_fails():
    up = np.array(list(itertools.product((0.0, 1.0), repeat=len(GRID))))
    cut = np.asarray(jax.vmap(network(GRID, 1, 10))(up)) < 0.5
    return np.where(up[cut], 1 - CHANCES, CHANCES).prod(1).sum()


def weibulls_exceed(level, count):
    """By convolving the chances of rounded values."""
    cells = np.diff(stats.weibull_min(0.5).cdf(np.linspace(0, level, 2**16 + 1)))
    total, spectrum = cells, np.fft.rfft(cells, 2**17)
    for _ in range(count - 1):
        total = np.fft.irfft(np.fft.rfft(total, 2**17) * spectrum)[: 2**16]
    return 1 - total.sum()


CASES = [
    case("walk-400", lambda xp, z: 30 - xp.cumsum(z - 0.2).max(), 400, walk_reaches(30, -0.2, 400)),
    case(
        "grid-17",
        lambda xp, z: network(GRID, 1, 10)(z - stats.norm.ppf(CHANCES)),
        len(GRID),
        grid_fails(),
    ),
    case(
        "weibull-sum-16",
        lambda xp, x: 300 - x.sum(),
        [stats.weibull_min(0.5)] * 16,
        weibulls_exceed(300, 16),
        1e-4,
    ),
    case(
        "any-of-201",
        lambda xp, z: 5.2 - one_factor(z, 0.6).max(),
        201,
        _WEIGHTS @ -np.expm1(200 * np.log1p(-given_factor(5.2, 0.6))),
    ),
    case(
        "all-of-31",
        lambda xp, z: 1.5 - one_factor(z, 0.7).min(),
        31,
        _WEIGHTS @ given_factor(1.5, 0.7) ** 30,
    ),
    case(
        "defaults-301",
        lambda xp, z: 79.5 - (one_factor(z, 0.4) > 2.3).sum(),
        301,
        _WEIGHTS @ stats.binom.sf(79, 300, given_factor(2.3, 0.4)),
    ),
    case(
        "five-of-60",
        lambda xp, z: 2.7 + jnp.sort(z)[4],
        60,
        stats.binom.sf(4, 60, stats.norm.sf(2.7)),
    ),
]
