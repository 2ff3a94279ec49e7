"""One independent expedition to the target: scouting, annealing and climbing."""

from typing import NamedTuple

import numpy as np

from ...proposals.base import Proposal
from ..target import Asking, Points, Target, join
from .anneal import anneal
from .climb import choose_starts, climb
from .descend import DesignPoints, descend
from .leap import leap
from .moves import Move, best_move
from .scout import scout

SCOUTS = 4
"""Nominal points for each particle. A mild target then needs no level but the last."""
SNAPSHOTS = 8
"""Of the particles at the last level. More would be too alike to be worth fitting to."""
LEAST_FOR_PARTICLES = 3000
"""A hundred particles need about this many evaluations to reach an event of one in a million."""
CLIMBING = 0.3
"""The share of the allowance that is kept for the climbs."""
TYPICAL_CLIMB, FEWEST_STARTS = 30, 8
"""Without gradients a climb's steps are dear, and there may be too few to be worth making."""
TYPICAL_DESCENT = 8
"""In steps."""
KINSHIP = 4
"""Resampling leaves about one in this many particles unrelated."""


class Party(NamedTuple):
    particles: Points
    """At the last level reached."""
    settled: Points
    """The same particles, over their later sweeps at that level."""
    tops: Points
    design: DesignPoints
    visited: Points
    """Points from all the levels."""
    move: Move
    arrived: bool
    worth: float
    """How many independent points the particles stand for."""
    founders: float
    """The fewest that any level left."""
    strength: int
    """How many explorers had a chance to find any one region."""

    @property
    def sweep_cost(self) -> int:
        return self.move.cost * max(self.particles.size, self.move.target.width)

    def swept(self) -> Asking["Party"]:
        """One sweep later, with the oldest snapshot forgotten."""
        moved = yield from self.move.sweep(self.particles, self.move.target.final_level)
        settled = join([self.settled.take(slice(moved.size, None)), moved])
        return self._replace(particles=moved, settled=settled)


def explore(
    target: Target,
    count: int,
    allowance: int,
    full: bool,
    earlier: Proposal | None,
    rng: np.random.Generator,
) -> Asking[Party | None]:
    """None if the function showed nothing to follow. `full` allows dense matrices."""
    limit = target.spent + allowance
    scouts = min(SCOUTS * count, target.whole_calls(allowance / 5))
    start, log_weight = yield from scout(target, scouts, allowance // 2, earlier, rng)
    if not (start.score > -np.inf).any():
        return None
    move = best_move(target, full, rng)
    affordable = int(CLIMBING * allowance / (TYPICAL_CLIMB * target.slope_cost))
    starts = target.whole_calls(count / 2) if target.gradients else min(count // 8, affordable)
    climbs = full and not target.edged and starts >= FEWEST_STARTS
    share = int((limit - target.spent) * (1 - CLIMBING * climbs))
    design = DesignPoints.none(target.dim)
    if leaps := target.event and allowance < LEAST_FOR_PARTICLES:
        design = yield from _descents(target, start, share, rng)
        levels = leap(target, start, log_weight, design, scouts, 2 * share, rng)
    else:
        levels = anneal(move, start, log_weight, count, share)
    stages, history, arrived, worth, founders = yield from levels

    settled = join(history[len(history) // 3 :][-SNAPSHOTS:])
    tops = start.take(slice(0))
    if climbs:
        early = join([start, *stages[: len(stages) // 2]])
        chosen = yield from choose_starts(target, early, history[-1], move.metric, starts, rng)
        left = max(limit - target.spent, int(CLIMBING * allowance))
        tops = yield from climb(target, chosen, move.metric, min(left, target.left // 3))
    if target.event and not leaps:
        early = join([start, *stages, history[-1]])
        design = yield from _descents(target, early, int(CLIMBING * allowance), rng)
    # A climb that ends below all the particles could not have shown a peak that matters.
    high = np.sum(tops.score >= settled.score.min())
    strength = (scouts if leaps else history[-1].size // KINSHIP) + int(high)
    visited = join([start, *stages, settled])
    return Party(
        history[-1], settled, tops, design, visited, move, arrived, worth, founders, strength
    )


def _descents(
    target: Target, starts: Points, allowance: int, rng: np.random.Generator
) -> Asking[DesignPoints]:
    """In batches, while each still finds new design points."""
    limit, found = target.spent + allowance, DesignPoints.none(target.dim)
    if target.final_level == np.inf:
        return found
    size = min(max(allowance // (TYPICAL_DESCENT * target.slope_cost), 1), target.width)
    order = rng.permutation(np.unique(starts.z[0], return_index=True)[1])
    for first in range(0, len(order), size):
        chosen, known = starts.take(order[first : first + size]), found.size
        found = found.joined((yield from descend(target, chosen, limit - target.spent, rng)))
        if found.size - known <= size // KINSHIP:
            break
    return found
