"""Optimisation from many starts, which finds peaks too narrow for any particle to land on."""

import collections

import numpy as np

from ..target import Asking, Points, Target
from ..weighted import TINY, Floats
from .moves import Metric

MEMORY = 8
"""Pairs of steps and changes of gradient that L-BFGS keeps."""
LEVEL_GROUND = 0.01
"""In nats. A climb is over once `LOOK_BACK` trials in a row have gained less than this."""
LOOK_BACK = 4
STRAGGLERS = 0.125
"""The share of a call below which the climbs that are still going are given up."""


def climb(target: Target, starts: Points, metric: Metric, allowance: int) -> Asking[Points]:
    """The tops that are reached from `starts`, by L-BFGS on all of them at once."""
    limit, here = target.spent + allowance, starts
    height, gradient = target.log_density(here), metric.transposed(target.gradient(here))
    pairs: collections.deque[tuple[Floats, Floats, Floats]] = collections.deque(maxlen=MEMORY)
    heights = collections.deque([np.full(here.size, -np.inf)] * LOOK_BACK, LOOK_BACK)
    scale, stride = np.ones(here.size), np.ones(here.size)
    going, done = np.isfinite(height), np.zeros(here.size, bool)
    while going.sum() > STRAGGLERS * target.width and target.spent + here.size <= limit:
        step = _direction(gradient, pairs, scale)
        # A step of over one nominal standard deviation on any axis would leave its basin.
        step *= stride / np.maximum(np.abs(metric.times(step)).max(0), 1)
        trial = Points(*(field.copy() for field in here))
        found = yield from target.evaluate((here.z + metric.times(step))[:, going], strict=False)
        for field, new in zip(trial, found, strict=True):
            field[..., going] = new
        new_height, new_gradient = (
            target.log_density(trial),
            metric.transposed(target.gradient(trial)),
        )

        # A step that overshoots still shows the curvature.
        change = gradient - new_gradient
        curvature = _dot(step, change)
        useful = going & (curvature > TINY) & (curvature < np.inf) & np.isfinite(new_height)
        better = going & (new_height > height)
        scale = np.where(useful, curvature / (_dot(change, change) + TINY), scale * (1 + better))
        pairs.append(tuple(np.where(useful, x, 0) for x in (step, change, 1 / curvature)))
        stride = np.where(better, np.minimum(2 * stride, 1), stride / 4)

        here, gradient = trial.where(better, here), np.where(better, new_gradient, gradient)
        height = np.where(better, new_height, height)
        done |= going & (height - heights[0] < LEVEL_GROUND)
        done |= going & better & (np.abs(_dot(step, gradient)) + curvature < LEVEL_GROUND**2)
        going &= ~done
        heights.append(height)
    return here.take(done)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _direction(gradient: Floats, pairs: "collections.deque[tuple]", scale: Floats) -> Floats:
    """The two-loop recursion."""
    direction, factors = gradient.copy(), []
    for step, change, inverse in reversed(pairs):
        factors.append(inverse * _dot(step, direction))
        direction -= factors[-1] * change
    direction *= scale
    for (step, change, inverse), factor in zip(pairs, reversed(factors), strict=True):
        direction += (factor - inverse * _dot(change, direction)) * step
    return np.where(np.isfinite(direction), direction, 0)
