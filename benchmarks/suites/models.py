"""Option prices, and evidence with a closed form."""

import math

import numpy as np
from scipy import special, stats

import adamc_jax as am

from .case import Case

PLAIN_VARIANCE = {"asian-50": 37.11, "asian-70": 1.812}


def asian(strike):
    problem = am.problems.asian(strike)
    payoff = lambda xp, x: problem.phi(x)
    return Case(f"asian-{strike}", "expectation", payoff, am.StandardNormal(64), problem.truth)


def regression(name, parameters, rows, correlation, noise, prior_std):
    rng = np.random.default_rng(parameters)
    lags = np.abs(np.subtract.outer(np.arange(parameters), np.arange(parameters)))
    design = rng.multivariate_normal(np.zeros(parameters), correlation**lags, rows)
    y = design @ rng.normal(size=parameters) + noise * rng.normal(size=rows)
    covariance = prior_std**2 * design @ design.T + noise**2 * np.eye(rows)
    constant = rows * math.log(noise * math.sqrt(2 * math.pi))

    def log_likelihood(xp, beta):
        return -0.5 * xp.sum(((y - design @ beta) / noise) ** 2) - constant

    truth = stats.multivariate_normal(cov=covariance).logpdf(y)
    return Case(name, "evidence", log_likelihood, [stats.norm(0, prior_std)] * parameters, truth)


def modes(name, centres, widths, shares):
    """A likelihood that is a mixture of round Gaussians, under a standard normal prior."""
    centres, widths = np.array(centres, float), np.array(widths)
    dim = centres.shape[1]
    heights = np.log(shares) - dim * np.log(widths * math.sqrt(2 * math.pi))

    def log_likelihood(xp, x):
        logs = heights - 0.5 * xp.sum((x - centres) ** 2, axis=1) / widths**2
        return xp.max(logs) + xp.log(xp.sum(xp.exp(logs - xp.max(logs))))

    each = stats.norm.logpdf(centres, scale=np.sqrt(1 + widths[:, None] ** 2)).sum(1)
    truth = special.logsumexp(each + np.log(shares))
    return Case(name, "evidence", log_likelihood, am.StandardNormal(dim), truth)


CASES = [
    asian(50),
    asian(70),
    regression("regression-20", 20, 100, 0.8, 0.5, 2.0),
    modes("two-modes", [[1.5] * 5, [-1.2] * 5], [0.1, 0.2], [0.7, 0.3]),
]
