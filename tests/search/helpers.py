"""Driving the search's parts with NumPy functions, so that nothing is compiled."""

import numpy as np
from scipy import stats

from adamc_jax.engine.questions import Answer
from adamc_jax.proposals.theta import Room
from adamc_jax.proposals.warped import Axes
from adamc_jax.search.atlas import Atlas
from adamc_jax.search.fit.clusters import Clusters
from adamc_jax.search.kinds import Ground
from adamc_jax.search.sample import Sample
from adamc_jax.search.target import Points, Target, answered


def target(dim, kind="log", gradients=True, most=10**6):
    return Target(kind, dim, gradients=gradients, width=32, most=most)


def answer_of(function, z, gradients=True, sign=1):
    """`function` takes columns. Its slopes come from central differences."""
    nudges = 1e-6 * np.eye(len(z))[:, :, None]
    slope = [(function(z + e) - function(z - e)) / 2e-6 for e in nudges[: len(z) * gradients]]
    none = z[:0]
    return Answer(function(z)[None], 0 * z[0], none, sign * np.array(slope) if slope else none)


def served(asking, function, of):
    """What a generator returns once all its questions are answered."""
    return answered(asking, lambda z: answer_of(function, z, of.gradients, -1 if of.event else 1))


def exact_sample(z, log_density):
    """Independent draws from a target whose mass is one."""
    weight = np.full(z.shape[1], 1 / z.shape[1])
    points = Points(z, log_density, z[:0])
    return Sample(points, weight, log_density, np.log(weight) - log_density, weight**2, 0.0)


def ground_for(sample, rng):
    z = sample.points.z
    dim = len(z)
    start = Clusters(np.ones(1), np.zeros((1, dim)), np.atleast_2d(np.cov(z))[None])
    room = Room(dim, dim, 16, 0, 8 * dim, 64, 12)
    known = target(dim, gradients=False)
    return Ground(known, sample, Axes.original(dim), start, 2048, Atlas(dim), room, rng)


def funnel(rng, dim, count, slope=1.0):
    """Draws and their log density. The last input scales the others."""
    y = rng.standard_normal((dim, count))
    z = np.vstack([y[:-1] * np.exp(slope * y[-1]), y[-1]])
    return z, stats.norm.logpdf(y).sum(0) - (dim - 1) * slope * y[-1]


def banana(rng, count):
    y = rng.standard_normal((3, count))
    z = np.array([y[2] ** 2 + 0.1 * y[0], y[1], y[2]])
    return z, stats.norm.logpdf(y).sum(0) - np.log(0.1)
