"""Reduce failing points to minimal cut sets: the few inputs that fail once each passes a threshold.

It asks only whether a point fails. So it finds the corners that HL-RF cannot, because one of their
faces is a step, or because their margin is so steep that another mode's is smaller just outside.
"""

import numpy as np
from scipy.special import log_ndtr

from ..constants import CUT_SETS, HLRF
from ..design_points import DesignPoints
from ..evaluator import Asking, Evaluator
from ..numerics import Floats
from ..targets.base import Target


def cut_sets(
    evaluator: Evaluator, target: Target, hits: Floats, rng: np.random.Generator
) -> Asking[DesignPoints]:
    """From the first few `hits`, in about `CUT_SETS.calls` calls."""
    hits = hits[:, : max(evaluator.width // CUT_SETS.tries, 1)]
    hits = yield from _with_fewest_inputs(evaluator, target, hits, rng)
    hits = hits[:, np.count_nonzero(hits, 0) <= HLRF.planes]
    axes, which = np.nonzero(hits)
    if not len(axes):
        return DesignPoints.none(target.dim)
    rays = np.sign(hits[:, which]) * (np.arange(target.dim)[:, None] == axes)
    ends = np.abs(hits[axes, which])
    # Each threshold is sought with the cut set's other inputs well beyond theirs.
    bases = (hits + CUT_SETS.depth * np.sign(hits))[:, which] * (rays == 0)
    safe = yield from last_safe(evaluator, target, rays, 0.0, ends, bases)
    z = np.zeros_like(hits)
    z[axes, which] = np.sign(hits[axes, which]) * safe
    # Where the faces are not the inputs' own, those thresholds together do not fail.
    z = z[:, (yield from fails(evaluator, target, z + HLRF.tolerance * np.sign(z)))]
    log_mass = np.where(z != 0, log_ndtr(-np.abs(z)), 0).sum(0)
    found = DesignPoints(z, log_mass, np.count_nonzero(z, 0), np.ones(len(log_mass)))
    return DesignPoints.none(target.dim).joined(found.take(found.faces > 0))


def _with_fewest_inputs(
    evaluator: Evaluator, target: Target, hits: Floats, rng: np.random.Generator
) -> Asking[Floats]:
    """Each with as many inputs put at their medians as leaves it failing, by random trials."""
    count = hits.shape[1]
    tries = evaluator.width // count
    for _ in range(CUT_SETS.rounds):
        is_kept = rng.random((*hits.shape, tries)) < np.sqrt(rng.random((count, tries)))
        trials = hits[..., None] * is_kept
        failing = yield from fails(evaluator, target, trials.reshape(target.dim, -1))
        squares = np.where(failing.reshape(count, tries), (trials**2).sum(0), np.inf)
        best = trials[:, np.arange(count), squares.argmin(1)]
        hits = np.where(squares.min(1) < np.inf, best, hits)
    return hits


def last_safe(
    evaluator: Evaluator, target: Target, rays: Floats, near: float, ends: Floats, bases: Floats = 0
) -> Asking[Floats]:
    """By bisection, how far along each ray from its base is still safe. At its end it fails.

    The safe side is kept, since a threshold that is too far out would cut off a sliver.
    """
    safe = np.full(len(ends), near)
    for halving in range(1, CUT_SETS.bisections + 1):
        trial = safe + (ends - near) * 0.5**halving
        safe = np.where((yield from fails(evaluator, target, bases + trial * rays)), safe, trial)
    return safe


def fails(evaluator: Evaluator, target: Target, z: Floats) -> Asking[Floats]:
    points = yield from evaluator.evaluate(target, z, strict=False)
    return points.score >= target.final_level
