"""Overflow, NaN and rounding: the answer is right, or something says why it cannot be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import adamc_jax as am

from .helpers import NORMAL, assert_agrees, doubtful

SMALL = {"key": 0, "budget": 2**14}


def test_an_overflow_is_flagged_where_the_mass_lies_and_forgiven_where_none_does(float32):
    growth = lambda x, a: jnp.exp(a * x[0])
    with pytest.warns(am.ReliabilityWarning, match="overflows.*log=True"):
        assert not am.expectation(growth, NORMAL, args=(10.0,), **SMALL).reliable
    assert_agrees(am.expectation(growth, NORMAL, args=(6.5,), **SMALL), np.exp(21.125), 2e6)


def peak_beside_a_nan(x, edge):
    return norm.logpdf(x[0], 1, 0.1) + 0 * jnp.sqrt(x[0] - edge)


def test_a_nan_is_forgiven_by_what_lies_around_it_and_is_counted(tmp_path):
    result = am.evidence(peak_beside_a_nan, NORMAL, args=(-1.0,), **SMALL)
    assert_agrees(result, stats.norm.pdf(1, 0, np.hypot(1, 0.1)), 1e-4)
    assert 0 < result.forgiven < 0.1 * result.evaluations and "forgiven" in result.summary()
    result.save(tmp_path / "result.npz")
    other = am.evidence(peak_beside_a_nan, NORMAL, args=(-1.0,), key=1, budget=2**14)
    merged = am.merge(am.load(tmp_path / "result.npz"), other)
    assert merged.forgiven == result.forgiven + other.forgiven
    assert am.evidence(peak_beside_a_nan, NORMAL, args=(-1e9,), **SMALL).forgiven == 0
    with pytest.raises(am.NonFiniteError) as caught:
        am.evidence(peak_beside_a_nan, NORMAL, args=(0.75,), **SMALL)
    assert caught.value.point < 0.75 and "log=True" not in str(caught.value)


@pytest.mark.slow
def test_the_count_is_that_of_the_calls_in_every_kind_of_loop(monkeypatch):
    call = lambda key: am.evidence(peak_beside_a_nan, NORMAL, args=(-1.0,), key=key, budget=2**14)
    on_host = call(0).forgiven
    assert jax.jit(lambda key: call(key).forgiven)(0) == on_host > 0
    monkeypatch.setattr("adamc_jax.tasks.plan.HOST_NUMBERS", 0)
    assert call(0).forgiven == on_host


def test_neither_an_infinity_nor_a_margins_nan_is_forgiven_near_the_origin():
    with pytest.raises(am.NonFiniteError):
        am.evidence(lambda x: jnp.where(x[0] < -1, jnp.inf, -50 * (x[0] - 1) ** 2), NORMAL, **SMALL)
    with pytest.raises(am.NonFiniteError):
        am.probability(lambda x: 4 - x[0] + 0 * jnp.sqrt(x[0] + 1), NORMAL, **SMALL)


@pytest.mark.parametrize("bounds", [(-1e5, 1e5), (-1e8, 1e8)])
def test_a_peak_at_zero_in_a_wide_range(bounds, float32):
    result = am.integrate(lambda x: 1 / (np.pi * (1 + x * x)), bounds, **SMALL)
    assert_agrees(result, np.diff(np.arctan(bounds))[0] / np.pi, 2e-3)


@pytest.mark.filterwarnings("ignore::adamc_jax.ReliabilityWarning")
def test_a_peak_at_zero_in_a_lopsided_range(float32):
    """On the small budget the search is often still finding the peak's tails, and says so."""
    cauchy, bounds = lambda x: 1 / (np.pi * (1 + x * x)), (-1e8, 3e12)
    larger = [am.integrate(cauchy, bounds, key=key, budget=2**16) for key in range(5)]
    assert sum(result.reliable for result in larger) >= 3
    for result in (am.integrate(cauchy, bounds, **SMALL), *larger):
        assert_agrees(result, np.diff(np.arctan(bounds))[0] / np.pi, 2e-3)


def test_a_wide_range_keeps_a_peak_far_from_zero():
    peaks = lambda x: norm.pdf(x, 0, 1e6) + 10 * norm.pdf(x, 6e8, 1e6)
    assert_agrees(am.integrate(peaks, (-1e9, 1e9), key=0), 11, 0.01)


@doubtful
def test_an_input_with_too_few_values_is_flagged_and_in_the_error_bar(float32):
    result = am.probability(lambda x: 1e6 + 4 - x, stats.norm(1e6, 1), **SMALL)
    assert "too few floating-point values" in result.warnings[0] and "x64" in result.warnings[0]
    assert_agrees(result, stats.norm.sf(4), 0.2 * stats.norm.sf(4), sigmas=2)


def test_mass_at_an_inputs_last_value_is_flagged_only_if_it_matters(float32):
    with pytest.warns(am.ReliabilityWarning, match="further into an input's tail"):
        am.expectation(jnp.log, stats.gamma(0.01), **SMALL)
    assert_agrees(am.expectation(lambda x: jnp.exp(-x), stats.gamma(0.01), **SMALL), 2**-0.01, 1e-3)


def test_quantiles_far_from_zero(float32):
    smooth = am.quantile(lambda x: 1e6 + 10 * x[0], NORMAL, 0.99, **SMALL)
    assert_agrees(smooth, stats.norm(1e6, 10).ppf(0.99), 0.3, sigmas=1)
    assert am.quantile(lambda k: 1e6 + k, stats.poisson(3), 0.99, **SMALL).value == 1000008


@doubtful
@pytest.mark.parametrize(
    "law", [stats.t(10), pytest.param(stats.t(30), marks=pytest.mark.slow), stats.lognorm(0.5)]
)
def test_an_exponential_moment_of_a_heavy_tail_is_flagged(law):
    result = am.expectation(lambda x: jnp.exp(0.02 * x), law, **SMALL)
    assert not result.reliable and "may not exist" in " ".join(result.warnings)


@doubtful
def test_so_is_one_whose_overflow_comes_out_as_nan():
    ratio = lambda x: jnp.exp(0.04 * x) / jnp.exp(0.02 * x)
    assert not am.expectation(ratio, stats.lognorm(0.5), **SMALL).reliable


def test_what_underflows_says_so_and_has_a_form_that_does_not():
    logs = lambda x, shift: shift + jnp.array([1.0, 2.0]) * jnp.sin(x[0])
    options = {"log": True, "covariance": True, **SMALL}
    plain, tiny = (am.expectation(logs, NORMAL, args=(x,), **options) for x in (0.0, -800.0))
    with pytest.warns(RuntimeWarning, match="correlation"):
        assert not tiny.covariance.any()
    expected = plain.covariance / np.outer(plain.stderr, plain.stderr)
    np.testing.assert_allclose(plain.correlation, expected)
    np.testing.assert_allclose(tiny.correlation, expected, atol=1e-3)
    samples = tiny.weighted_samples(1, 64)
    with pytest.warns(RuntimeWarning, match="log_weight"):
        assert not samples.weight.any()
