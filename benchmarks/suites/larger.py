"""Larger posteriors of our own, each with a closed form or a one-dimensional quadrature."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import t as student
from scipy import special, stats

from .case import shuffled
from .posteriors import covariates, linear_model, mixture_means, normal, round_peaks


def log_integral(log_f, low, high):
    """The trapezoid rule, which converges very fast where the integrand dies away at both ends."""
    grid, step = np.linspace(low, high, 4001, retstep=True)
    return special.logsumexp([log_f(x) for x in grid]) + math.log(step)


def regression(name, rows, columns, correlation, prior_std):
    rng = np.random.RandomState(columns)
    design = covariates(rng, rows, columns, correlation)
    y = design @ rng.randn(columns) + rng.randn(rows)
    values, vectors = np.linalg.eigh(prior_std**2 * design @ design.T)
    noise, scores = stats.invgamma(2), y @ vectors

    def given_log_variance(u):
        data = stats.norm.logpdf(scores, scale=np.sqrt(np.maximum(values, 0) + math.exp(u)))
        return data.sum() + noise.logpdf(math.exp(u)) + u

    priors = [stats.norm(0, prior_std)] * columns + [noise]
    truth = log_integral(given_log_variance, -5, 5)
    return shuffled(name, "evidence", linear_model(design, y), priors, truth)


def random_effects(name, groups, spread, centred):
    """One datum of unit error for each group, whose effects have an unknown mean and spread."""
    y = 1 + math.hypot(spread, 1) * np.random.RandomState(groups).randn(groups)
    top = [stats.norm(0, 3), stats.halfnorm(0, 3)]

    def given_log_spread(u):
        variance, mean = 1 + math.exp(2 * u), y.mean()
        within = -((y - mean) ** 2).sum() / (2 * variance)
        within -= (groups - 1) / 2 * math.log(2 * math.pi * variance) + math.log(groups) / 2
        between = stats.norm.logpdf(mean, scale=math.sqrt(9 + variance / groups))
        return within + between + top[1].logpdf(math.exp(u)) + u

    def log_likelihood(x):
        if centred:
            return jnp.sum(normal(y, x[2:]) + normal(x[2:], x[0], x[1]) - normal(x[2:], 0, 10))
        return normal(y, x[0] + x[1] * x[2:]).sum()

    priors = top + [stats.norm(0, 10 if centred else 1)] * groups
    return shuffled(
        name, "evidence", log_likelihood, priors, log_integral(given_log_spread, -25, 4)
    )


def bananas(name, pairs, bend, width):
    def log_likelihood(x):
        return normal(x[pairs:], bend * (x[:pairs] ** 2 - 1), width).sum()

    spread = math.hypot(3, width)
    one = lambda a: stats.norm.logpdf(a) + stats.norm.logpdf(bend * (a * a - 1), scale=spread)
    priors = [stats.norm()] * pairs + [stats.norm(0, 3)] * pairs
    return shuffled(name, "evidence", log_likelihood, priors, pairs * log_integral(one, -9, 9))


def peaks(name, dim, masses, widths, distance):
    centres = distance * np.random.RandomState(dim).randn(len(masses), dim)
    each = stats.norm.logpdf(centres, scale=np.hypot(1, widths)[:, None]).sum(1)
    # The heights are set so that the peaks hold these shares of the posterior.
    log_likelihood = round_peaks(masses * np.exp(each.min() - each), centres, widths)
    return shuffled(name, "evidence", log_likelihood, [stats.norm()] * dim, each.min())


def labels(name, count, size):
    """The groups are so far apart that each ordering's mass is a product of conjugate ones."""
    y = 14.0 * (np.arange(count) - count // 2)[:, None] + np.random.RandomState(0).randn(
        count, size
    )
    each = stats.multivariate_normal(cov=np.eye(size) + 30**2).logpdf(y)
    truth = each.sum() + math.lgamma(count + 1) - y.size * math.log(count)
    return shuffled(name, "evidence", mixture_means(y.ravel()), [stats.norm(0, 30)] * count, truth)


def heavy(name, dim, freedom, width):
    one = lambda a: stats.norm.logpdf(a) + stats.t.logpdf(a, freedom, 0.5, width)
    log_likelihood = lambda x: student.logpdf(x, freedom, 0.5, width).sum()
    return shuffled(
        name, "evidence", log_likelihood, [stats.norm()] * dim, dim * log_integral(one, -8, 8)
    )


CASES = [
    regression("regression-200", 400, 199, 0.7, 5),
    random_effects("centred-50", 48, 1.0, True),
    random_effects("noncentred-100", 98, 3.0, False),
    bananas("bananas-40", 20, 1.0, 0.1),
    peaks("three-modes-60", 60, [0.6, 0.3, 0.1], [0.1] * 3, 0.5),
    labels("labels-5", 5, 8),
    heavy("student-30", 30, 3, 0.05),
]
