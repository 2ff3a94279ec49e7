"""Expectations, and integrals over the unit cube."""

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats import norm

import adamc_jax as am

from .problem import Problem, directions, gamma_inputs, kind, log_uniform


def under_normals(function, dim, truth):
    return Problem("expectation", function, am.StandardNormal(dim), truth)


@kind()
def exp_quadratic(dim, rng):
    count = min(dim, rng.choice([2, 6, 60]))
    rows, precision = directions(rng, count, dim), log_uniform(rng, 0.25, 8, count)
    slope = rng.uniform(0, 2) * rng.standard_normal(count) / count**0.5
    truth = np.exp(np.sum(slope**2 / precision - np.log(precision)) / 2)
    exponent = lambda y: slope @ y + (1 - precision) @ y**2 / 2
    return under_normals(lambda x: jnp.exp(exponent(rows @ x)), dim, truth)


@kind()
def call_option(dim, rng):
    (row,), sigma, beta = directions(rng, 1, dim), log_uniform(rng, 0.1, 3), rng.uniform(-1, 5.5)
    strike = np.exp(sigma * beta)
    truth = np.exp(sigma**2 / 2) * norm.sf(beta - sigma) - strike * norm.sf(beta)
    return under_normals(lambda x: jnp.maximum(jnp.exp(sigma * row @ x) - strike, 0), dim, truth)


@kind(2)
def remote_payoff(dim, rng):
    """Beside a smooth term, of which it is 1% to 100%."""
    (smooth, remote), beta = directions(rng, 2, dim), rng.uniform(2.5, 4.5)
    share = log_uniform(rng, 0.01, 1)
    scale = share / (norm.pdf(beta) - beta * norm.sf(beta))
    function = lambda x: jnp.exp(smooth @ x / 5) + scale * jnp.maximum(remote @ x - beta, 0)
    return under_normals(function, dim, np.exp(1 / 50) + share)


@kind(2)
def unlike_outputs(dim, rng):
    """Rare indicators or payoffs, each in a direction of its own, beside an easy mean."""
    rows = directions(rng, min(dim, rng.integers(2, 4)), dim)
    betas, power = rng.uniform(2, 5.5, len(rows)), rng.integers(2)
    truth = norm.pdf(betas) - betas * norm.sf(betas) if power else norm.sf(betas)
    rare = lambda gaps: jnp.maximum(gaps, 0) if power else gaps > 0
    function = lambda x: jnp.append(rare(rows @ x - betas), 1 + x[0])
    return under_normals(function, dim, np.append(truth, 1))


@kind()
def wave(dim, rng):
    (row,), rate, phase = directions(rng, 1, dim), rng.uniform(0.2, 4), rng.uniform(0, 2 * np.pi)
    truth = np.cos(phase) * np.exp(-(rate**2) / 2)
    return under_normals(lambda x: jnp.cos(rate * row @ x + phase), dim, truth)


@kind()
def exponential_sum(dim, rng):
    """Three terms that peak far apart, and that may differ in sign."""
    rates, parts = rng.uniform(0.5, 5, 3), rng.dirichlet([2] * 3) * rng.choice([1, 1, 1, -1], 3)
    rows = np.vstack([rate * directions(rng, 1, dim) for rate in rates])
    return under_normals(lambda x: parts @ jnp.exp(rows @ x - rates**2 / 2), dim, parts.sum())


@kind()
def gamma_mgf(dim, rng):
    inputs, rates = gamma_inputs(rng, dim)[0], log_uniform(rng, 0.3, 3, dim)
    truth = np.prod(rates ** -np.array([law.mean() for law in inputs]))
    return Problem("expectation", lambda x: jnp.exp((1 - rates) @ x), inputs, truth)


@kind()
def poisson_mgf(dim, rng):
    mean, t = rng.choice([0.1, 1, 5]), log_uniform(rng, 0.2, 1.5) * rng.uniform(-1, 1, dim)
    truth = np.exp(mean * np.expm1(t).sum())
    return Problem("expectation", lambda x: jnp.exp(t @ x), [stats.poisson(mean)] * dim, truth)


@kind(most=20)
def pareto_moment(dim, rng):
    powers = rng.uniform(0.5, 2.7) * rng.uniform(-1, 1, dim)
    truth = 1 / np.prod(1 - powers / 3)
    return Problem("expectation", lambda x: jnp.prod(x**powers), [stats.pareto(3)] * dim, truth)


def over_cube(function, dim, truth):
    return Problem("integrate", function, [(0, 1)] * dim, truth)


def _peak(law, log_shape, dim, rng):
    """A product of densities, each over its height at its centre."""
    centre, width = rng.random(dim), log_uniform(rng, 0.01, 0.5) * log_uniform(rng, 0.7, 3, dim)
    inside = law.cdf(1, centre, width) - law.cdf(0, centre, width)
    truth = np.prod(inside * width / law.pdf(0))
    return over_cube(lambda x: jnp.exp(log_shape((x - centre) / width).sum()), dim, truth)


@kind(most=20)
def bell(dim, rng):
    return _peak(norm, lambda y: -(y**2) / 2, dim, rng)


@kind(most=35)
def lorentzian(dim, rng):
    return _peak(stats.cauchy, lambda y: -jnp.log1p(y**2), dim, rng)


@kind(most=35)
def cusp(dim, rng):
    return _peak(stats.laplace, lambda y: -jnp.abs(y), dim, rng)


@kind(most=12)
def three_bells(dim, rng):
    centres = rng.uniform(0.1, 0.9, (3, dim))
    widths = log_uniform(rng, 0.03, 0.15) * log_uniform(rng, 0.7, 1.4, (3, 1))
    inside = (norm.cdf(1, centres, widths) - norm.cdf(0, centres, widths)) * widths / norm.pdf(0)
    heights = rng.dirichlet([3] * 3) / inside.prod(1)
    bells = lambda x: jnp.exp(-jnp.sum(((x - centres) / widths) ** 2, 1) / 2)
    return over_cube(lambda x: heights @ bells(x), dim, 1.0)


@kind()
def cut_exponential(dim, rng):
    rates = log_uniform(rng, 0.3, 4) * rng.standard_normal(dim)
    ends = np.where(np.arange(dim) < 3, rng.uniform(0.1, 0.9, dim), 1)
    truth = np.prod(np.expm1(rates * ends) / rates)
    return over_cube(lambda x: jnp.all(x <= ends) * jnp.exp(rates @ x), dim, truth)


@kind(most=12)
def pole(dim, rng):
    """At a corner, or a weaker one inside."""
    inside = rng.random() < 1 / 2
    at = inside * rng.uniform(0.1, 0.9, dim)
    raised = rng.uniform(0.55 if inside else 0.15, 1.5, dim)
    truth = np.prod((at**raised + (1 - at) ** raised) / raised)
    return over_cube(lambda x: jnp.prod(jnp.abs(x - at) ** (raised - 1)), dim, truth)
