"""The race between the kinds of proposal.

Adapting lowers the variance of independent samples, but may spoil the smoothness and the alignment
with the axes that Sobol points thrive on. So each kind is tried for a batch or two, and the one
with the least error on Sobol points wins.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .brief import Brief
from .finish import Entry
from .kinds.base import THRIFT
from .nets import sobol_uniforms
from .target import Asking, Target
from .weighted import TINY, Floats, log_normal

PIECES = (8, 32)
"""A lap is cut into this many small nets, whose gain over independent points shows the rate."""
HORIZON = 12.0
"""The log of the longest run to which that rate is extrapolated."""
OPTIMISM = 3.0
"""One lap's error in the log variance. A kind with few laps has the benefit of that doubt."""
OUTCLASSED, OUTCLASSED_AT_AN_EDGE = 3.0, 10.0
"""A warped kind with this many times the least variance does not start. An event's edge along an
axis can make up for more."""
EARNED = 0.75
"""A more intricate kind starts only with less than this share of a plainer one's variance."""
ROUNDING = np.finfo(float).eps ** 2
"""The variance of weights that are exactly constant."""
ROUGH = 0.05
"""Predicted variances below this cannot be told apart."""
SMOOTH_BONUS = 1.0
"""In nats. Where the weights have no corners, a good rate goes on improving after a lap has ended.
The bonus builds up between these rates."""
GOOD_RATES = (-0.7, -0.5)
LUCKY_LAP = 1.5
"""A lap may meet this many times less variance than was predicted, before it is doubted."""


class Lap(NamedTuple):
    log_variance: float
    """Predicted for the whole estimate, up to a constant."""
    coefficients: Floats
    """Of the control variates."""


def race(
    target: Target, entries: Sequence[Entry], brief: Brief, laps: int, rng: np.random.Generator
) -> Asking[tuple[Entry, Floats]]:
    """The winner after at most `laps`, and its control variates' coefficients."""
    entries = starters(entries, target.event)
    runs: list[list[Lap]] = [[] for _ in entries]

    def standing(index: int, optimism: float) -> float:
        if not runs[index]:
            return -math.inf if optimism else math.inf
        handicap = math.log(THRIFT[target.kind]) * (entries[index].components > 1)
        mean = np.mean([lap.log_variance for lap in runs[index]])
        return mean + handicap - optimism / len(runs[index])

    if not brief.effort.exact:
        laps = min(laps, max(2 * len(entries) - 1 - (len(entries) < 3), brief.controls > 0))
    for _ in range(laps):
        index = min(range(len(entries)), key=lambda i: standing(i, OPTIMISM))
        runs[index].append((yield from _lap(target, entries[index], brief, rng)))
    index = min(range(len(entries)), key=lambda i: (standing(i, 0), entries[i].variance))
    coefficients = sum(
        (lap.coefficients for lap in runs[index]), np.zeros((brief.outputs, brief.controls))
    )
    return entries[index], coefficients / max(len(runs[index]), 1)


def starters(entries: Sequence[Entry], event: bool) -> list[Entry]:
    """Those that could win, in the order in which to try them."""
    limit = (min(e.variance for e in entries) + ROUGH) * (
        OUTCLASSED_AT_AN_EDGE if event else OUTCLASSED
    )

    def starts(entry: Entry) -> bool:
        plainer = [e.variance for e in entries if e.intricacy < entry.intricacy]
        return not entry.kind.learns or entry.variance <= min(
            [limit, *(EARNED * v for v in plainer)]
        )

    fit = [entry for entry in entries if starts(entry)] or list(entries)
    return sorted(fit, key=lambda entry: (entry.kind.learns, entry.variance))


def _lap(target: Target, entry: Entry, brief: Brief, rng: np.random.Generator) -> Asking[Lap]:
    z, defends = entry.proposal.draw(sobol_uniforms(target.dim + 1, brief.effort.batch, rng))
    answer = yield from target.ask(z)
    log_ratio = log_normal(z) - entry.proposal.effective_log_density(z, defends)
    target.latest = weights = target.weights(answer, log_ratio)
    logs = np.log(np.abs(weights.value)) + weights.log_factor
    if not (live := logs.max(1) > -np.inf).any():
        return Lap(-math.log(TINY), np.zeros((len(logs), brief.controls)))
    peak = np.where(live, logs.max(1), 0)[:, None]
    size = np.exp(logs - peak)
    unit = size.mean(1, keepdims=True) + TINY
    w = np.sign(weights.value) * size / unit
    w, coefficients = _controlled(w, answer.controls * np.exp(log_ratio))
    log_variance = math.log(np.sum(w**2) / w.shape[1] + ROUNDING)
    if brief.sobol:
        log_variance += log_gain(w, brief.length, smooth=not entry.kind.learns)
    # The search's points may know of heavy weights that this lap did not meet.
    met = np.mean((size[live] / unit[live] - 1) ** 2, 1).sum()
    log_variance += 2 * math.log(max((entry.variance + ROUGH) / (LUCKY_LAP * met + ROUGH), 1))
    return Lap(log_variance, coefficients * unit * np.exp(peak))


def _controlled(w: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """The centred weights less their regression on `terms`, and its coefficients."""
    w, terms = (x - x.mean(1, keepdims=True) for x in (w, terms))
    if not 0 < 4 * len(terms) < w.shape[1] or not np.isfinite(terms).all():
        return w, np.zeros((len(w), len(terms)))
    spread = terms.std(1) + TINY
    coefficients = np.linalg.lstsq(terms.T / spread, w.T, rcond=1e-6)[0].T / spread
    return w - coefficients @ terms, coefficients


def log_gain(w: Floats, length: int, smooth: bool) -> float:
    """The log of the variance of `length` Sobol points over that of independent ones.

    It is extrapolated from one net of centred weights, (outputs, points).
    """
    count = w.shape[1]
    independent, rate = np.sum(w**2) / count + ROUNDING, 0.0
    for pieces in PIECES:
        piece = max(count // pieces, 2)
        means = w.reshape(len(w), -1, piece).mean(2)
        netted = np.sum(means**2) * piece / (count // piece - 1) + ROUNDING
        # No net does better than the inverse square of its size.
        rate += max(math.log(netted / independent) / math.log(piece), -2) / len(PIECES)
    gain = min(rate, 0) * min(math.log(length), HORIZON)
    return gain - smooth * float(np.interp(rate, GOOD_RATES, (SMOOTH_BONUS, 0)))
