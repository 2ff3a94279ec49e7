"""Optimisation from many starts, which finds peaks too narrow for any particle to land on."""

import collections
from collections.abc import Sequence

import numpy as np

from ..target import Asking, Points, Target, join
from ..weighted import TINY, Floats, unit_columns
from .moves import Metric

MEMORY = 8
"""Pairs of steps and changes of gradient that L-BFGS keeps."""
LEVEL_GROUND = 0.01
"""In nats. A climb is over once `LOOK_BACK` trials in a row have gained less than this."""
LOOK_BACK = 4
LANDMARKS = 1024
"""The particles that each candidate is compared with. The work is their product."""
CACHED_PAIRS = 2**16
CANDIDATES = 16
"""For each start."""


def choose_starts(
    target: Target,
    early: Points,
    particles: Points,
    metric: Metric,
    count: int,
    rng: np.random.Generator,
) -> Asking[Points]:
    """Half are the early points whose gradients point least towards any particle, since those lead
    to peaks that the particles have lost. The others are chosen by chance."""
    early = early.take(early.score > -np.inf)
    early = early.take(rng.permutation(early.size)[: CANDIDATES * count])
    particles = particles.take(rng.permutation(particles.size)[:count])
    if not target.gradients:
        early = yield from target.sloped(early.z[:, : len(early.score) // 2])
        particles = yield from target.sloped(particles.z)
    uphill, here = metric.transposed(target.gradient(early)), metric.solve(early.z)
    astray = np.argsort(_best_aim(here, uphill, metric.solve(particles.z[:, :LANDMARKS])))
    astray = astray[: count // 2]
    others = join(
        [
            early.take(np.delete(np.arange(early.size), astray)[:count]),
            particles.take(slice(count // 2)),
        ]
    )
    return join(
        [early.take(astray), others.take(rng.permutation(others.size)[: count - len(astray)])]
    )


def _best_aim(here: Floats, uphill: Floats, there: Floats) -> Floats:
    """For each column, the largest signed square of the cosine between `uphill` and the way from
    `here` to a column of `there`."""
    centre = there.mean(1, keepdims=True)
    here, there, uphill = (
        x.astype(np.float32) for x in (here - centre, there - centre, unit_columns(uphill))
    )

    def piece(here: Floats, uphill: Floats) -> Floats:
        along, squares = there.T @ uphill, there.T @ (-2 * here)
        along -= _dot(here, uphill)
        along *= np.abs(along)
        squares += _dot(there, there)[:, None]
        squares += _dot(here, here)
        along /= squares.clip(np.finfo(np.float32).tiny, out=squares)
        return along.max(0)

    count = here.shape[1] * there.shape[1] // CACHED_PAIRS + 1
    return np.concatenate([*map(piece, *(np.array_split(x, count, 1) for x in (here, uphill)))])


def climb(target: Target, starts: Points, metric: Metric, allowance: int) -> Asking[Points]:
    """The tops that are reached from `starts`, by L-BFGS on all of them at once."""
    limit, here = target.spent + allowance, starts
    height, gradient = target.log_density(here), metric.transposed(target.gradient(here))
    pairs: collections.deque[tuple[Floats, ...]] = collections.deque(maxlen=MEMORY)
    heights = collections.deque([np.full(here.size, -np.inf)] * LOOK_BACK, LOOK_BACK)
    scale, stride = np.ones(here.size), np.ones(here.size)
    going, done = np.isfinite(height), np.zeros(here.size, bool)
    while going.any() and target.spent + here.size * target.slope_cost <= limit:
        step = _direction(gradient, pairs, scale)
        # A step of over one nominal standard deviation on any axis would leave its basin.
        step *= stride / np.maximum(np.abs(metric.times(step)).max(0), 1)
        trial = Points(*(field.copy() for field in here))
        found = yield from target.sloped((here.z + metric.times(step))[:, going])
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


def _direction(gradient: Floats, pairs: Sequence[tuple[Floats, ...]], scale: Floats) -> Floats:
    """The two-loop recursion."""
    direction, factors = gradient.copy(), []
    for step, change, inverse in reversed(pairs):
        factors.append(inverse * _dot(step, direction))
        direction -= factors[-1] * change
    direction *= scale
    for (step, change, inverse), factor in zip(pairs, reversed(factors), strict=True):
        direction += (factor - inverse * _dot(change, direction)) * step
    return np.where(np.isfinite(direction), direction, 0)
