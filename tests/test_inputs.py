"""Users' distributions as maps from a standard normal."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import adamc_jax as am
from adamc_jax.inputs.distributions import read_distribution

from .helpers import assert_agrees

Z = np.linspace(-7.94, 7.94, 201)


def mapped(dist, z=Z):
    space = read_distribution("dist", dist, np.inf)
    return np.asarray(jax.jit(jax.vmap(space.point))(z[:, None]), float)


class NoQuantiles(stats.rv_continuous):
    """An exponential whose `isf` is scipy's generic ppf(1 - q)."""

    def _pdf(self, x):
        return np.exp(-x)

    def _cdf(self, x):
        return -np.expm1(-x)


CONTINUOUS = [
    stats.norm(3, 2),
    stats.lognorm(0.5, scale=1e8),
    stats.expon(),
    stats.gamma(0.1),
    stats.gamma(500),
    stats.t(3),
    stats.cauchy(),
    stats.gumbel_r(10, 2),
    stats.weibull_min(12, scale=45),
    stats.weibull_max(2),
    stats.laplace(),
    stats.invgauss(0.5),
    stats.genpareto(0.3),
]


@pytest.mark.parametrize("dist", CONTINUOUS, ids=lambda d: d.dist.name)
def test_both_tails_are_accurate_to_1e_15(dist):
    x = mapped(dist)
    np.testing.assert_allclose(
        np.where(Z < 0, dist.cdf(x), dist.sf(x)), special.ndtr(-abs(Z)), rtol=1e-6
    )


def test_a_tail_that_scipy_cannot_invert():
    np.testing.assert_allclose(mapped(NoQuantiles(a=0)()), -special.log_ndtr(-Z), rtol=1e-6)


BOUNDED = [
    stats.beta(2, 0.2),
    stats.uniform(-1, 3),
    stats.triang(0.3),
    stats.truncnorm(-1, 2),
    stats.pareto(2),
    stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=False),
]


@pytest.mark.parametrize("dist", BOUNDED, ids=lambda d: getattr(d, "dist", d).name)
def test_bounded_inputs_stay_inside_their_support(dist, either_precision):
    x, (low, high) = mapped(dist, np.concatenate([Z / 3, [-50, 50]])), dist.support()
    assert np.all((low < x) & (x < high))
    np.testing.assert_allclose(x[:-2], dist.ppf(special.ndtr(Z / 3)), rtol=2e-5, atol=2e-6)


DISCRETE = [
    stats.poisson(2),
    stats.binom(100, 0.3),
    stats.geom(0.2, loc=0.5),
    stats.bernoulli(0.1),
    stats.dlaplace(0.8),
    stats.rv_discrete(values=([-1.5, 2, 7], [0.2, 0.5, 0.3])),
]


@pytest.mark.parametrize("dist", DISCRETE, ids=lambda d: getattr(d, "dist", d).name)
def test_discrete_inputs_are_exact_in_both_tails(dist):
    x, tail = mapped(dist, Z + 1e-3), special.ndtr(-abs(Z + 1e-3))
    upto = np.where(Z < 0, dist.cdf(x), dist.sf(x) + dist.pmf(x))
    assert np.all((upto - dist.pmf(x) <= tail * 1.001) & (tail <= upto * 1.001))


@pytest.mark.parametrize(
    "dist", [stats.randint(0, 10**9), stats.geom(1e-7)], ids=["randint", "geom"]
)
def test_very_wide_discrete_inputs(dist):
    x = mapped(dist, Z / 2)
    assert np.all(x == np.round(x))
    np.testing.assert_allclose(dist.cdf(x), special.ndtr(Z / 2), atol=3e-7)


def test_lists_mix_kinds_constants_and_correlated_blocks():
    covariance = np.array([[4, -1.2], [-1.2, 1]])
    copula = am.GaussianCopula([stats.uniform(), stats.uniform()], [[1, 0.6], [0.6, 1]])
    dist = [stats.multivariate_normal([1, 2], covariance), 5, copula, stats.poisson(3)]
    result = am.expectation(lambda x: (x[0] * x[1], x[2], x[3] * x[4], x[5]), dist, key=0)
    spearman = 6 / np.pi * np.arcsin(0.3)
    assert_agrees(result, (0.8, 5, 0.25 + spearman / 12, 3), (2e-3, 1e-3, 1e-4, 1e-3))


def test_array_parameters_give_a_vector():
    np.testing.assert_allclose(
        read_distribution("dist", stats.norm([1, 2], 3), np.inf).point(np.ones(2)), [4, 5]
    )
