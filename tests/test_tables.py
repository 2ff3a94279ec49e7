"""Inputs that must be tabulated: custom, rough, heavy or vague."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import adamc_jax as am
from adamc_jax.inputs.distributions import read_distribution

from .helpers import assert_agrees, doubtful

pytestmark = pytest.mark.slow

HISTOGRAM = stats.rv_histogram(([9000, 990, 9, 0, 0, 0, 0, 1], range(9)), density=False)


def custom(a=None, b=None, **methods):
    return type("Custom", (stats.rv_continuous,), methods)(a=a, b=b, name="custom")


def load(p):
    """Zero with chance p, and otherwise a unit exponential."""
    return custom(
        0,
        _cdf=lambda _, x: p - (1 - p) * np.expm1(-x),
        _ppf=lambda _, q: np.where(q <= p, 0, np.log((1 - p) / (1 - q))),
    )


def mean(dist, **options):
    return am.expectation(lambda x: x, dist, key=0, budget=2**15, **options)


def quantiles(dist, chances):
    space = read_distribution("dist", dist, 37.0)
    return np.asarray(jax.jit(jax.vmap(space.point))(special.ndtri(chances)[:, None]))


def test_a_table_follows_an_attribute_or_a_global():
    shared = {"rate": 1.0}
    rate = lambda self: self.rate * shared["rate"]
    dist = custom(
        0,
        rate=1.0,
        _pdf=lambda self, x: rate(self) * np.exp(-rate(self) * x),
        _cdf=lambda self, x: -np.expm1(-rate(self) * x),
        _ppf=lambda self, q: -np.log1p(-q) / rate(self),
    )
    assert_agrees(mean(dist), 1, 1e-4)
    dist.rate = 4.0
    assert_agrees(mean(dist), 1 / 4, 1e-4)
    shared["rate"] = 2.0
    assert_agrees(mean(dist), 1 / 8, 1e-4)


def test_a_stable_law_keeps_its_parameterization():
    medians = []
    for parameterization in ("S1", "S0"):
        dist = stats.levy_stable(0.5, 1)
        dist.parameterization = parameterization
        medians.append(quantiles(dist, np.array([0.5]))[0])
    levy = stats.levy.median()
    np.testing.assert_allclose(medians, [levy, levy - 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("dist", "mass"),
    [
        (custom(-6, 6, _pdf=lambda _, x: np.exp(-x * x / 2)), "2.50663"),
        (custom(_pdf=lambda _, x: 1e-4 * stats.norm.pdf(x)), "0.0001"),
        (custom(0, _cdf=lambda _, x: -np.expm1(-x) / 2), "0.5"),
    ],
)
def test_a_wrong_total_mass_is_refused_and_given(dist, mass):
    with pytest.raises(ValueError, match=f"total mass is {mass},"):
        mean(dist)


@pytest.mark.parametrize("p", [0.3, 0.6, 0.9])
def test_an_atom_at_zero(p):
    assert_agrees(mean(load(p)), 1 - p, 1e-3)
    assert_agrees(am.probability(lambda x: x, load(p), key=0, budget=2**15), p, 1e-3)


def test_atoms_inside_and_at_the_top_are_exact(either_precision):
    below = lambda x: x / 4 + 0.25 * (x >= 0.7)
    dist = custom(0, 2, _cdf=lambda _, x: below(x))
    found = quantiles(dist, np.array([0.1, 0.18, 0.42, 0.5, 0.76, 0.999]))
    np.testing.assert_allclose(found[[0, 3]], [0.4, 1.0], rtol=1e-5)
    assert list(found[[1, 2, 4, 5]]) == list(np.array([0.7, 0.7, 2, 2], found.dtype))


def test_a_light_bin_beyond_a_gap():
    assert_agrees(am.probability(lambda x: 5 - x, HISTOGRAM, key=0), 1e-4, 1e-7)
    edges = quantiles(HISTOGRAM, 1 - 1e-4 * np.array([1 + 1e-7, 1 - 1e-7]))
    np.testing.assert_allclose(edges, [3, 7], atol=1e-5)


@doubtful
def test_a_tables_own_error_counts():
    """One less a distribution function has only a digit or two at 1e-15."""
    near, far = (
        am.probability(lambda x, t: t - x, load(0.5), key=0, args=(t,)) for t in (10.0, 34.0)
    )
    assert_agrees(near, math.exp(-10) / 2, 1e-8)
    assert near.reliable and "too few digits" in far.warnings[-1] and far.log_stderr > 0.01


def test_array_parameters_give_one_input_each():
    dist = custom(
        0,
        _pdf=lambda _, x, r: r * np.exp(-r * x),
        _cdf=lambda _, x, r: -np.expm1(-r * x),
        _ppf=lambda _, q, r: -np.log1p(-q) / r,
    )
    assert_agrees(mean(dist([1.0, 4.0], scale=2)), np.array([2, 0.5]), 1e-2)


def test_an_angle_has_its_one_period():
    assert_agrees(am.probability(lambda x: 2 - x, stats.vonmises(10), key=0), 1.05181e-7, 1e-10)


@pytest.mark.parametrize("of_variance", [True, False])
def test_vague_priors_give_the_conjugate_evidence(either_precision, of_variance):
    count, squares, a = 20, 30.0, 0.001
    prior = stats.invgamma(a, scale=a) if of_variance else stats.gamma(a, scale=1 / a)

    def log_likelihood(x):
        precision = 1 / x if of_variance else x
        return count / 2 * jnp.log(precision / (2 * math.pi)) - precision * squares / 2

    truth = a * math.log(a) - math.lgamma(a) + math.lgamma(a + count / 2)
    truth -= (a + count / 2) * math.log(a + squares / 2) + count / 2 * math.log(2 * math.pi)
    assert_agrees(am.evidence(log_likelihood, prior, key=0), math.exp(truth), math.exp(truth) / 200)
    extremes = quantiles(prior, np.array([1e-300, 0.3, 0.7, 1 - 1e-16]))
    assert np.all((extremes > 0) & (extremes < np.inf))


@pytest.mark.parametrize("dist", [stats.cauchy(5), stats.t(0.8), stats.cauchy(1e9), stats.zipf(2)])
def test_a_mean_that_does_not_exist_is_flagged(dist):
    with pytest.warns(am.ReliabilityWarning) as caught:
        assert not mean(dist).reliable
    said = " ".join(str(warning.message) for warning in caught)
    assert "may not exist" in said and "x64" not in said


@doubtful
def test_also_through_a_black_box():
    result = am.expectation(am.blackbox(lambda x: x), stats.cauchy(5), key=0, budget=4000)
    assert "may not exist" in " ".join(result.warnings)


@doubtful
def test_a_discrete_power_law_goes_on_past_its_table():
    assert_agrees(mean(stats.zipf(2.1)), special.zeta(1.1) / special.zeta(2.1), 0.5, sigmas=2)


def test_a_heavy_tail_with_a_mean_is_not():
    assert_agrees(mean(stats.pareto(1.1)), 11, 1e-3)


@doubtful
def test_the_error_bar_includes_the_mass_that_float32_cuts_off(float32):
    result = mean(stats.pareto(1.1))
    assert_agrees(result, 11, 0.01, sigmas=2)
    assert "x64" in result.warnings[-1]


@doubtful
def test_the_error_bar_includes_the_rounding_of_a_large_logarithm(float32):
    result = am.evidence(lambda x: -5e6 - x**2 / 2, stats.norm(), key=0, budget=2**15)
    assert abs(result.log_value + 5e6 + math.log(2) / 2) < 2 * result.log_stderr < 4
    assert "rounding" in result.warnings[-1]


def test_too_many_inputs_are_refused_at_once():
    for call, inputs in [
        (am.expectation, am.StandardNormal(10**7)),
        (am.expectation, stats.norm(np.zeros(2 * 10**6))),
        (am.integrate, [(0, 1)] * (2 * 10**6)),
    ]:
        with pytest.raises(ValueError, match="at most 1,048,576 inputs"):
            call(jnp.sum, inputs, key=0)
