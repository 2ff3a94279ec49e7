"""Carrying particles from the nominal distribution to the target, level by level.

This is tempered sequential Monte Carlo, or subset simulation for an event. It is good for finding
mass and poor for measuring it, so only the particles are kept, and not their estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from ..target import Asking, Points, Target
from ..weighted import TINY, Floats, effective_size, log_sum, normalised, resample
from .moves import Move

KEPT = 0.5
"""The share of the particles that a new level leaves effective."""
KEPT_IN_EVENT = 0.2
"""An event's survivors all weigh the same, so fewer of them will do."""
LEAST_KEPT = 0.1
"""When evaluations are short. With less, a level no longer resembles the one before."""
FEWEST = 2
"""A level that leaves fewer effective particles could be any distance away."""
FORGOTTEN = 0.6
"""Sweeps go on until the scores' correlation with those before them is down to this."""
SETTLING = 3
"""The final level gets this many levels' sweeps, since its particles are what is used."""
KIN = 0.1
"""The mean correlation between the last particles, above which they are swept on."""
GRACE = 1.7
"""The levels are paced for their allowance, but may take this many times as much."""
PATIENCE = 4
"""Levels in a row that may fail to rise."""
RAREST, UNFELT = 1e-300, 1e-17
"""The probability at which an event is given up as impossible. A complement is given up once it is
too small to change a float64 one."""
SWEEPS = 4
"""The most evaluations of a particle at one level, over the root of the dimension."""
UNKNOWN_WAY = 4
"""The levels that are taken to lie ahead, until their pace shows."""


class Annealed(NamedTuple):
    stages: list[Points]
    """The particles at the end of each level below the final one."""
    settled: list[Points]
    """The particles after each sweep at the last level."""
    arrived: bool
    """Whether the levels rose all the way, with no jump."""
    worth: float
    """How many independent points the last particles stand for."""
    founders: float
    """The fewest effective particles that any level left."""


def anneal(
    move: Move, particles: Points, log_weight: Floats, count: int, allowance: int
) -> Asking[Annealed]:
    """Up to `count` particles, from a weighted nominal sample, for about `allowance`."""
    target, aim = move.target, move.target.spent + allowance
    limit = target.spent + min(int(GRACE * allowance), target.left * 3 // 4)
    usual = kept = KEPT_IN_EVENT if target.event else KEPT
    levels, stalled, kinship, founders = [target.first_level], 0, 0.0, math.inf
    stages: list[Points] = []
    log_weight = log_weight + target.log_factor(particles.score, levels[0])
    while True:
        level = next_level(target, particles, log_weight, levels[-1], kept, count)
        level = target.next_stop(level, particles, log_weight)
        stalled = 0 if level > levels[-1] else stalled + 1
        exhausted = limit - target.spent < SETTLING * target.width * move.cost
        rarest = UNFELT if target.complement else RAREST
        hopeless = stalled > PATIENCE or (target.event and usual ** len(levels) < rarest)
        arrived = level == target.final_level
        last = arrived or exhausted or hopeless
        if last and (not target.event or particles.score.max() >= target.final_level):
            level = target.final_level
        rise = level if target.event else level - levels[-1]
        log_weight = log_weight + target.log_factor(particles.score, rise)
        weight = normalised(log_weight)
        levels.append(level)

        # Short of evaluations, take fewer particles, then fewer sweeps, and then longer strides.
        ahead = SETTLING + (0 if last else _levels_ahead(target, levels))
        trials = max(aim - target.spent, 0) / ahead / move.cost
        size = min(target.whole_calls(trials / 2), count)
        sweeps = max(int(trials / size), 1)
        kept = max(usual ** max(size / (trials + 1), 1) ** 2, LEAST_KEPT)

        particles = particles.take(resample(weight, size, move.rng.random()))
        history = yield from decorrelate(move, particles, level, sweeps, limit)
        kinship += (1 - kinship) / effective_size(weight)
        founders = min(founders, effective_size(weight))
        if last:
            for _ in range(SETTLING - 1):
                history += yield from decorrelate(move, history[-1], level, sweeps, limit)
            # In many dimensions, scores are forgotten long before the points are.
            slow = target.has_vast_edge
            while slow and target.spent < aim:
                if kinship * _memory(particles, history[-1]) < KIN:
                    break
                more = yield from decorrelate(move, history[-1], level, sweeps, limit)
                history.append(more[-1])
            worth = 1 / max(slow * kinship * _memory(particles, history[-1]), 1 / size)
            return Annealed(stages, history, arrived, worth, founders)
        kinship *= _memory(particles, history[-1])
        each = log_sum(log_weight) - math.log(size) if target.event else 0.0
        particles, log_weight = history[-1], np.full(size, each)
        stages.append(particles)


def decorrelate(
    move: Move, start: Points, level: float, most: int, limit: int
) -> Asking[list[Points]]:
    """Sweep until most particles have moved and the scores are new, or `most` times."""
    target, history, before = move.target, [start], _ranks(start.score)
    # A Crank-Nicolson sweep does less than a trajectory, and both do less in more dimensions.
    most = min(most, 2 + int(SWEEPS * math.sqrt(target.dim) / move.cost))
    while True:
        history.append((yield from move.sweep(history[-1], level)))
        moved = (history[-1].z[0] != start.z[0]).mean()
        forgotten = moved > 0.5 and before @ _ranks(history[-1].score) < FORGOTTEN
        if target.spent >= limit or forgotten or len(history) > most:
            return history[1:]


def _memory(before: Points, after: Points) -> float:
    """The correlation that is left between two copies of an event's particle."""
    return max(1 - np.mean((after.z - before.z) ** 2) / 2, 0) ** 2


def _ranks(score: Floats) -> Floats:
    """Centred and of unit length, or zeros if the scores are all equal."""
    ranks = np.searchsorted(np.sort(score), score).astype(float)
    ranks -= ranks.mean()
    return ranks / math.sqrt(ranks @ ranks + TINY)


def next_level(
    target: Target, particles: Points, log_weight: Floats, level: float, kept: float, count: int
) -> float:
    """The highest level that leaves the share `kept` of `count` particles effective."""
    score = particles.score
    if target.event:
        weight = normalised(log_weight)
        threshold = _next_threshold(score, weight, kept * min(count, effective_size(weight)))
        return min(max(threshold, level), target.final_level)
    # Copies count as one particle, or enough of them would accept any level.
    _, first, copies = np.unique(particles.z[0], return_index=True, return_counts=True)
    live = log_weight[first] > -np.inf
    score, log_weight = score[first][live], (log_weight[first] + np.log(copies))[live]
    available = effective_size(normalised(log_weight))

    def allows(rise: float, among: float = min(count, available)) -> bool:
        return effective_size(normalised(log_weight + rise * score)) >= max(kept * among, FEWEST)

    if allows(1 - level, count):
        return 1.0
    if available < max(LEAST_KEPT * count, 2 * FEWEST):
        # So few points cannot judge a level. They must spread out at this one first.
        return level
    if allows(1 - level):
        return 1.0
    low, high = -math.log(np.ptp(score)) - 4, math.log(1 - level)
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if allows(math.exp(middle)) else (low, middle)
    return min(level + math.exp(low), 1.0)


def _next_threshold(score: Floats, weight: Floats, wanted: float) -> float:
    order = np.argsort(-score)
    score, weight = score[order], weight[order]
    sizes = np.cumsum(weight) ** 2 / (np.cumsum(weight * weight) + TINY)
    threshold = score[np.argmax(sizes >= wanted)]
    # Where g takes few values, the next one up may be rarer than `wanted` allows.
    if threshold == score[-1] and score[0] > threshold:
        threshold = score[score > threshold][-1]
    return threshold


def _levels_ahead(target: Target, levels: list[float]) -> float:
    """By the pace of the last few. Temperatures rise geometrically, and thresholds evenly."""
    if target.nats_ahead is not None:
        return target.nats_ahead / -math.log(KEPT_IN_EVENT)
    recent = np.array([x for x in levels[-UNKNOWN_WAY:] if x > target.first_level])
    gaps = target.final_level - recent if target.event else -np.log(recent)
    if len(gaps) < 2 or not gaps[0] > gaps[-1]:
        return UNKNOWN_WAY
    ahead = gaps[-1] / (gaps[0] - gaps[-1]) * (len(gaps) - 1)
    # A margin's scale is arbitrary, so its pace is trusted only for as many levels again.
    return min(ahead, len(levels) + UNKNOWN_WAY) if target.event else ahead
