"""The race between the kinds of proposal.

Adapting lowers the variance of independent samples, but may spoil the smoothness and the alignment
with the axes that Sobol points thrive on. So each kind is tried for a batch or two, and the one
with the least error on Sobol points wins.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..proposals.warped import Warped
from .brief import Brief
from .finish import Entry
from .kinds.base import THRIFT
from .kinds.nominal import Nominal
from .nets import sobol_uniforms
from .roster import LEVEL
from .target import Asking, Target
from .weighted import TINY, Floats, log_normal

PIECES = (8, 32)
"""A lap is cut into this many small nets, whose gain over independent points shows the rate."""
OPTIMISM = 3.0
"""One lap's error in the log variance. A kind with few laps has the benefit of that doubt."""
OUTCLASSED = 3.0
"""A learning kind with this many times the least variance does not start."""
ROUNDING = np.finfo(float).eps ** 2
"""The variance of weights that are exactly constant."""
ROUGH = 0.05
"""Predicted variances below this cannot be told apart."""
LEAST_UNMET = 1e-4
"""The search's points can predict this much variance for a proposal that is exact."""


class Lap(NamedTuple):
    log_variance: float
    """Predicted for the whole estimate, up to a constant."""
    coefficients: Floats
    """Of the control variates."""


def race(
    target: Target, entries: Sequence[Entry], brief: Brief, laps: int, rng: np.random.Generator
) -> Asking[tuple[Entry, Floats]]:
    """The winner after at most `laps`, and its control variates' coefficients."""
    # One lap compares nothing, and would hand the race to whichever kind ran it.
    entries = starters(entries) if laps > 1 else [min(entries, key=lambda entry: entry.variance)]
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


def starters(entries: Sequence[Entry]) -> list[Entry]:
    """Those that could win, in the order in which to try them."""
    limit = OUTCLASSED * (min(entry.variance for entry in entries) + ROUGH)
    fit = [e for e in entries if not e.kind.learns or e.variance <= limit] or list(entries)
    # Any change makes the weights steep at the cube's faces, which a short lap does not show. So on
    # the inputs' own axes, a fit must have less variance than the nominal distribution has.
    nominal = min((e.variance for e in entries if isinstance(e.kind, Nominal)), default=math.inf)
    fit = [e for e in fit if LEVEL * e.variance < nominal or not _only_reshapes(e)] or fit
    return sorted(fit, key=lambda entry: (entry.kind.learns, entry.variance))


def _only_reshapes(entry: Entry) -> bool:
    simple = not (entry.kind.is_flexible or isinstance(entry.kind, Nominal))
    return simple and isinstance(entry.proposal, Warped) and entry.proposal.is_aligned


def _lap(target: Target, entry: Entry, brief: Brief, rng: np.random.Generator) -> Asking[Lap]:
    uniform = sobol_uniforms(target.dim + 1, brief.effort.batch, rng)
    z, log_q = entry.proposal.propose(uniform)
    answer = yield from target.ask(z)
    log_ratio = log_normal(z) - log_q
    target.latest = weights = target.weights(answer, log_ratio)
    logs = np.log(np.abs(weights.value)) + weights.log_factor
    if not (live := logs.max(1) > -np.inf).any():
        return Lap(-math.log(TINY), np.zeros((len(logs), brief.controls)))
    peak = np.where(live, logs.max(1), 0)[:, None]
    size = np.exp(logs - peak)
    unit = size.mean(1, keepdims=True) + TINY
    w = np.sign(weights.value) * size / unit
    residual, coefficients = _controlled(w, answer.controls * np.exp(log_ratio))
    # A whole net gives the defence exactly its share, which the lap's short pieces cannot.
    defends = 1.0 * entry.proposal.pick(uniform)[1][None]
    if brief.sobol:
        residual = _controlled(residual, defends)[0]
    log_variance = math.log(residual.var(1).sum() + ROUNDING)
    if brief.sobol:
        log_variance += log_gain(residual, brief.length)
    # Large weights that the search has met and the lap has not gain nothing from Sobol points.
    unmet = entry.variance - OUTCLASSED * _controlled(w, defends)[0].var(1).sum()
    if unmet > LEAST_UNMET:
        log_variance = max(log_variance, math.log(unmet))
    return Lap(log_variance, coefficients * unit * np.exp(peak))


def _controlled(w: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """The centred weights less their regression on `terms`, and its coefficients."""
    w, terms = (x - x.mean(1, keepdims=True) for x in (w, terms))
    if not 0 < 4 * len(terms) < w.shape[1] or not np.isfinite(terms).all():
        return w, np.zeros((len(w), len(terms)))
    spread = terms.std(1) + TINY
    coefficients = np.linalg.lstsq(terms.T / spread, w.T, rcond=1e-6)[0].T / spread
    return w - coefficients @ terms, coefficients


def log_gain(w: Floats, length: int) -> float:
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
    return min(rate, 0) * math.log(length)
