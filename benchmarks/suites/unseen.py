"""Posteriors that were written after the search's design had settled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from .case import shuffled
from .larger import log_integral, peaks, random_effects, regression
from .posteriors import normal


def poisson_rates(name, groups):
    """Counts with unknown rates under vague gamma priors, some of them zero."""
    rng = np.random.RandomState(groups)
    counts = rng.poisson(5 * rng.lognormal(0, 2, groups))
    log_likelihood = lambda x: jnp.sum(
        counts * jnp.log(5 * x) - 5 * x - special.gammaln(counts + 1)
    )
    truth = stats.nbinom.logpmf(counts, 0.5, 1 / 101).sum()
    return shuffled(name, "evidence", log_likelihood, [stats.gamma(0.5, scale=20)] * groups, truth)


def random_walk(name, steps):
    """A latent walk of unknown step size, seen through noise. The inputs are its increments."""
    rng = np.random.RandomState(steps)
    y = np.cumsum(0.5 * rng.randn(steps)) + rng.randn(steps)
    values, vectors = np.linalg.eigh(1.0 + np.minimum.outer(np.arange(steps), np.arange(steps)))
    size = stats.lognorm(1)

    def given_log_size(u):
        data = stats.norm.logpdf(y @ vectors, scale=np.sqrt(1 + math.exp(2 * u) * values))
        return data.sum() + stats.norm.logpdf(u)

    log_likelihood = lambda x: normal(y, x[0] * jnp.cumsum(x[1:])).sum()
    truth = log_integral(given_log_size, -9, 6)
    return shuffled(name, "evidence", log_likelihood, [size] + [stats.norm()] * steps, truth)


def frequency(name):
    """A faint sinusoid of unknown frequency, whose aliases are many narrow modes."""
    rng = np.random.RandomState(1)
    times = np.sort(rng.uniform(0, 30, 25))
    y = 1.2 * np.sin(2.3 * times + 1) + rng.randn(25)

    def given_frequency(w):
        waves = np.stack([np.sin(w * times), np.cos(w * times)], 1)
        data = stats.multivariate_normal.logpdf(y, cov=np.eye(25) + waves @ waves.T)
        return data + stats.norm.logpdf(w, 3, 1)

    def log_likelihood(x):
        return normal(y, x[1] * jnp.sin(x[0] * times) + x[2] * jnp.cos(x[0] * times)).sum()

    priors = [stats.norm(3, 1), stats.norm(), stats.norm()]
    return shuffled(name, "evidence", log_likelihood, priors, log_integral(given_frequency, -4, 10))


def signs(name, dim):
    """Only each input's square is seen, so there are 2**dim modes."""
    one = lambda a: stats.norm.logpdf(a, 0.2) + stats.norm.logpdf(a * a, 1.5, 0.15)
    log_likelihood = lambda x: normal(x * x, 1.5, 0.15).sum()
    return shuffled(
        name, "evidence", log_likelihood, [stats.norm(0.2)] * dim, dim * log_integral(one, -3, 3)
    )


def product(name, idle):
    """Only a product of two inputs is seen, which leaves two thin hyperbolas."""
    one = lambda a: stats.norm.logpdf(a) + stats.norm.logpdf(1, scale=math.hypot(a, 0.05))
    log_likelihood = lambda x: normal(x[0] * x[1], 1, 0.05)
    return shuffled(
        name, "evidence", log_likelihood, [stats.norm()] * (2 + idle), log_integral(one, -9, 9)
    )


def unknown_variances(name, groups):
    """Three data for each group's own mean and variance, which makes many small funnels."""
    y, variance = np.random.RandomState(groups).randn(groups, 3), stats.invgamma(1.5)

    def of_group(data):
        def given_log_variance(u):
            marginal = stats.multivariate_normal.logpdf(data, cov=9 + math.exp(u) * np.eye(3))
            return marginal + variance.logpdf(math.exp(u)) + u

        return log_integral(given_log_variance, -7, 14)

    log_likelihood = lambda x: normal(y.T, x[:groups], jnp.sqrt(x[groups:])).sum()
    priors = [stats.norm(0, 3)] * groups + [variance] * groups
    return shuffled(name, "evidence", log_likelihood, priors, sum(map(of_group, y)))


def heavy_tails(name, dim):
    """Student's t along each axis of a turned frame."""
    turn, error = stats.ortho_group.rvs(dim, random_state=dim), stats.t(3, 0.5, 0.1)
    log_likelihood = lambda x: jax.scipy.stats.t.logpdf(turn @ x, 3, 0.5, 0.1).sum()
    one = lambda a: stats.norm.logpdf(a) + error.logpdf(a)
    return shuffled(
        name, "evidence", log_likelihood, [stats.norm()] * dim, dim * log_integral(one, -9, 9)
    )


def change_point(name, count):
    """A level that changes at an unknown time, in which the likelihood is a staircase."""
    times = np.arange(count)
    y = 0.8 * (times > count / 3) + np.random.RandomState(count).randn(count)
    levels = (np.stack([times <= last, times > last], 1) * 2.0 for last in times)
    each = [stats.multivariate_normal.logpdf(y, cov=np.eye(count) + a @ a.T) for a in levels]
    log_likelihood = lambda x: normal(y, jnp.where(times < x[0], x[1], x[2])).sum()
    priors = [stats.uniform(0, count), stats.norm(0, 2), stats.norm(0, 2)]
    return shuffled(
        name, "evidence", log_likelihood, priors, special.logsumexp(each) - math.log(count)
    )


CASES = [
    poisson_rates("rates-80", 80),
    random_walk("walk-41", 40),
    frequency("frequency-3"),
    signs("signs-20", 20),
    product("hyperbola-25", 23),
    regression("regression-51", 70, 50, 0.9, 10),
    random_effects("centred-17", 15, 0.5, True),
    peaks("five-modes-12", 12, [0.5, 0.2, 0.2, 0.08, 0.02], [0.15] * 5, 0.8),
    unknown_variances("variances-24", 12),
    heavy_tails("heavy-tails-12", 12),
    change_point("change-point-3", 100),
]
