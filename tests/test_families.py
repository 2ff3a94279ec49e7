"""One conformance suite over every family."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import adamc_jax as am
from adamc_jax import families
from adamc_jax.families.exponential_family import ExponentialBase
from adamc_jax.noise import Independent

from .helpers import assert_agrees

pytestmark = pytest.mark.slow

PRECISION = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 1.5]])


def gaussian_case(precision):
    m, covariance = np.linspace(-1, 1, len(precision)), np.linalg.inv(precision)
    reference = stats.multivariate_normal(covariance @ m, covariance)
    return families.Gaussian(len(m)), (m, precision), reference.logpdf


def rayleigh(**changes):
    parts = {
        "log_partition": lambda theta: -jnp.log(-2 * theta["a"]),
        "statistic": lambda x: {"a": x**2},
        "log_base": jnp.log,
        "sample": lambda key, theta: jnp.sqrt(-jax.random.exponential(key) / theta["a"]),
        "theta0": {"a": -0.5},
    }
    return am.ExponentialFamily(**parts | changes)


def piecewise_density(x):
    heights = lambda t: np.exp(np.interp(t, [1, 2, 3], [0, 2, -1]))
    return np.log(heights(x[0]) / ((np.e**2 - 1) / 2 + (np.e**2 - np.exp(-1)) / 3))


CASES = {
    "mean": (families.GaussianMean(2), [1.0, -2.0], stats.multivariate_normal([1, -2]).logpdf),
    "diagonal": (
        families.DiagonalGaussian(2),
        ([1.0, 2.0], [4.0, 0.25]),
        stats.multivariate_normal([0.25, 8], [0.25, 4]).logpdf,
    ),
    "full-2": gaussian_case(PRECISION[:2, :2]),
    "full-3": gaussian_case(PRECISION),
    "full-6": gaussian_case(np.kron(PRECISION, PRECISION[:2, :2])),
    "exponential": (families.Exponential(), -3.0, stats.expon(scale=1 / 3).logpdf),
    "gamma": (
        families.Gamma(2),
        ([-0.7, 4], [-2, -1]),
        stats.gamma([0.3, 5], scale=[0.5, 1]).logpdf,
    ),
    "beta": (families.Beta(), (1.0, -0.5), stats.beta(2, 0.5).logpdf),
    "bernoulli": (families.Bernoulli(2), np.log([1 / 3, 9]), stats.bernoulli([0.25, 0.9]).logpmf),
    "categorical": (
        families.Categorical(3),
        np.log([1, 2, 5]),
        lambda x: np.log([1, 2, 5])[x] - np.log(8),
    ),
    "poisson": (families.Poisson(), np.log(30), stats.poisson(30).logpmf),
    "piecewise": (families.PiecewiseLogLinear([(1, 3)], 3), [[0.0, 2, -1]], piecewise_density),
    "product": (
        families.Product(
            families.Exponential(), families.Poisson(), families.Poisson(), families.GaussianMean(1)
        ),
        (-2.0, 0.0, 0.0, [1.0]),
        lambda x: (
            stats.expon(scale=0.5).logpdf(x[0])
            + stats.poisson(1).logpmf(x[1:3]).sum()
            + stats.norm(1).logpdf(x[3])
        ),
    ),
    "user": (rayleigh(), {"a": -2.0}, stats.rayleigh(scale=0.5).logpdf),
}
each_family = pytest.mark.parametrize(("family", "theta", "log_prob"), CASES.values(), ids=CASES)


def test_every_exponential_family_is_in_the_suite():
    covered = {type(case[0]).__name__ for case in CASES.values()}
    assert set(families.__all__) - covered == {"Mixture"}


@each_family
def test_density_and_closed_forms(family, theta, log_prob):
    theta = family.as_theta(theta)
    flat, unravel = ravel_pytree(theta)
    coefficients = np.array([0.5, -1.0, 2.0])

    @jax.jit
    def computed(theta, words):
        draws = Independent().draw(family.needs, (words, words), jnp.zeros(1, np.uint32), 3)
        x, log_q = family.propose(theta, jax.tree.map(lambda leaf: leaf[0, :, :, 0], draws))

        def from_definition(theta):
            return jax.vmap(lambda x: ExponentialBase.log_prob(family, theta, x), -1)(x)

        score = family.score(theta, x, coefficients)
        autodiff = jax.grad(lambda theta: from_definition(theta) @ coefficients)(theta)
        fisher = jax.hessian(lambda flat: family.log_partition(unravel(flat)))(flat)
        restored = fisher @ ravel_pytree(family.natural(theta, score))[0]
        own = jax.vmap(lambda x: family.log_prob(theta, x), -1)(x)
        return (
            x,
            (log_q, own, from_definition(theta)),
            ravel_pytree(score)[0],
            ravel_pytree(autodiff)[0],
            restored,
        )

    x, densities, score, autodiff, restored = jax.device_get(computed(theta, np.ones(1, np.uint32)))
    expected = [np.sum(log_prob(jax.tree.map(lambda leaf, i=i: leaf[..., i], x))) for i in range(3)]
    np.testing.assert_allclose(densities, [expected] * 3, rtol=1e-9)
    np.testing.assert_allclose(score, autodiff, atol=1e-8)
    np.testing.assert_allclose(restored, score, atol=1e-7)


@each_family
def test_the_sampler_agrees_with_the_log_partition(family, theta, log_prob):
    assert am.check_family(family, theta, samples=20_000) < 6


@pytest.mark.parametrize("name", sorted(set(CASES) - {"mean", "full-2", "full-3"}))
def test_the_default_method_finds_a_member_of_the_family(name):
    # The integral of one member is 1, and sampling from that member has no variance.
    family, theta, _ = CASES[name]
    target = family.as_theta(theta)
    density = lambda x: family.log_prob(target, x)
    result = am.run(lambda x: 1.0, density, family, key=0, steps=400, batch=128, warmup=200)
    assert abs(result.value - 1) < 4 * result.stderr + 1e-9
    assert result.sample_variance < 1e-3


@pytest.mark.parametrize(
    "wrong",
    [
        {"sample": lambda key, theta: jnp.sqrt(-0.9 * jax.random.exponential(key) / theta["a"])},
        {"sample": lambda key, theta: jnp.sqrt(-jax.random.gamma(key, 2.0) / 2 / theta["a"])},
    ],
    ids=["mean", "variance"],
)
def test_check_family_catches_a_wrong_sampler(wrong):
    with pytest.raises(ValueError, match="sample and log_partition disagree"):
        am.check_family(rayleigh(**wrong))


def test_a_users_discrete_family_estimates_a_tail_sum():
    geometric = am.ExponentialFamily(
        log_partition=lambda theta: -jnp.log1p(-jnp.exp(theta)),
        statistic=lambda k: k,
        sample=lambda key, theta: jax.random.geometric(key, -jnp.expm1(theta)) - 1,
    )
    log_mass = lambda k: (k + 1) * np.log(0.5)
    result = am.run(
        lambda k: k >= 10, log_mass, geometric, key=0, steps=500, batch=128, theta0=-0.4
    )
    assert_agrees(result, 0.5**10, 0.015 * 0.5**10)
    assert -0.15 < result.theta[0] < -0.05


def test_a_gamma_of_tiny_shape_never_draws_zero(float32):
    draw = jax.vmap(lambda key: families.Gamma().sample(key, (-0.99, -1.0)))
    assert np.all(jax.jit(draw)(jax.random.split(jax.random.key(0), 1000)) > 0)
