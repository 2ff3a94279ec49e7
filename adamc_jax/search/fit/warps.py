"""Fitting each component's warps to the target. With the rest fixed, both steps are convex.

The first step matches each axis's marginal, by penalised likelihood. It works from any points.

The second needs a fit that is already fair. The variance is least when an axis's density is
multiplied by the root of the mean of (target / proposal)² at each place on it. That mean is a ratio
of two sums over the same points, so its noise vanishes as the fit becomes exact.

A penalty on roughness absorbs the noise that remains, and carries the fit into the tails.
"""

import dataclasses
import math

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array

from ...arrays import LOG_TWO_PI
from ...proposals.warped import Component, Warped
from ...proposals.warps import EDGE, KNOTS, NO_WARPS, TAIL_RATE, Warps
from ..sample import Sample
from ..weighted import TINY, Floats, columns, log_sum
from .knots import locate, place_knots

LEAST_GAIN = 3e-5
"""The relative variance that a warp's own corners add, which it must beat."""
LEAST_EVIDENCE = 30.0
"""The chi-square statistic at which an axis is taken to differ from a normal."""
EVIDENCE_IF_POOR = 10.0
"""A poor fit has no smoothness to lose, and many slight warps add up."""
ROUGHNESS = 0.1
"""The expected second difference, from knot to knot, of a warp's log ratio to a normal."""
CORE = 2.5
"""Beyond this many standard deviations, a warp with no points to go by falls exponentially."""
FEW_POINTS = 10
"""At a knot. With more, they may force a corner, as at an edge."""
LARGEST_RATIO = 8.0
"""Of the target to the proposal. One point with more must not reshape a whole axis."""
FAIR = 1.5
"""The divergence, in nats, below which the second step is sound."""
MATCHING_STEPS = 6
"""Of Newton's method, which starts from the histogram."""
NEGLIGIBLE = 1e-4
"""A component leaves out the points of which it has a smaller share."""
MATCHING_ROUGHNESS = 3 * ROUGHNESS
"""The first step starts further from the truth."""
LEAST_NOISE = 1e-4
"""The relative variance that a warp's straight pieces leave, however good the points."""
WILDEST = 50.0
"""A ratio's square counts towards the noise for at most this many times the ratio itself."""
HAT_OVERLAP = 1.5
"""A hat function's mean over its mean square, by which a knot's effective points are more."""
TAIL_DISCOUNT = 1 / 16
"""Errors in the tails matter less to the variance than their points suggest. A knot at y has its
precision divided by 1 + TAIL_DISCOUNT * y⁴."""
POOR = 0.25
"""The relative variance from which a fit counts as wholly poor."""
SHARE_OF_MISFIT = 0.01
"""The warps together must remove this much of the variance that is there."""
UNSHOWN_FALL, UNSHOWN_RISE = 0.5, 2.0
"""In nats. How far a knot with no points may lie below a normal, or above a normal's peak."""
UNSHOWN_DECAY = 0.8
"""That ceiling falls by this much for each standard deviation, as a heavy tail would."""
DEEPEST = 20.0
"""In nats, below the exponential tail. The floor under far knots, where a normal has none."""
LEVELLING = 0.003
"""A slight pull on the slope between knots, which settles an axis that has no points."""


def fit_warps(proposal: Warped, sample: Sample, rounds: int) -> Warped:
    """`proposal`, which has no warps yet, with those that the sample calls for."""
    x = proposal.axes.leading(sample.points.z, proposal.lead)
    logs = proposal.component_logs(sample.points.z)
    total = log_sum(logs)
    if _is_fair(sample, total) and sample.variance(total) < LEAST_GAIN:
        return proposal
    fits = [
        _Axes(component, x, row, np.exp(row - total), sample)
        for component, row in zip(proposal.components, logs, strict=True)
    ]

    def mixture() -> Floats:
        for row, fit in zip(logs, fits, strict=True):
            row[fit.near] = fit.log_density()
        return log_sum(logs)

    if not _is_fair(sample, total):
        for fit in fits:
            fit.match_marginals()
        total = mixture()
    for turn in range(rounds if _is_fair(sample, total) else 0):
        mass, ratio = sample.as_drawn_from(total)
        for row, fit in zip(logs, fits, strict=True):
            share = np.exp(row[fit.near] - total[fit.near])
            fit.lower_variance(share, mass[fit.near] * share, ratio[fit.near], first=turn == 0)
        if not any(fit.warped.any() for fit in fits):
            break
        total = mixture() if turn < rounds - 1 else total
    pairs = zip(proposal.components, fits, strict=True)
    components = tuple(dataclasses.replace(old, warps=fit.warps()) for old, fit in pairs)
    return dataclasses.replace(proposal, components=components)


def _is_fair(sample: Sample, log_q: Floats) -> bool:
    return not math.isnan(sample.log_mass) and sample.relative_entropy(log_q) < FAIR


class _Axes:
    """All of one component's axes, with the points that are near it."""

    def __init__(
        self, component: Component, x: Floats, logs: Floats, share: Floats, sample: Sample
    ) -> None:
        matters = np.maximum(np.exp(logs + sample.log_measure), share * sample.weight) > 1e-100
        self.near = np.flatnonzero((share > NEGLIGIBLE) & matters)
        share, y = share[self.near], component.latent(columns(x, self.near))[0]
        self.weight, self.noise = (
            share * sample.weight[self.near],
            share**2 * sample.noise[self.near],
        )
        dim, count = y.shape
        self.knots = place_knots(y, self.weight, self.noise)
        # A row for each point, with two entries for each axis.
        position = np.ascontiguousarray(locate(y, self.knots).T)
        entries, knots = np.empty((count, dim, 2)), np.empty((count, dim, 2), np.int32)
        cell = np.minimum(position.astype(np.int32), KNOTS - 2)
        np.subtract(1, np.subtract(position, cell, out=entries[..., 1]), out=entries[..., 0])
        np.add(
            1,
            np.add(cell, KNOTS * np.arange(dim, dtype=np.int32), out=knots[..., 0]),
            out=knots[..., 1],
        )
        starts = 2 * dim * np.arange(count + 1, dtype=np.int32)
        self.hats = csr_array((entries.ravel(), knots.ravel(), starts), (count, dim * KNOTS))
        self._by_knot = self.hats.T
        self.unwarped = logs[self.near]
        # What turns an axis's normal log density into that of its warp, but for the heights.
        beyond = np.maximum(np.maximum(self.knots[:, :1] - y, y - self.knots[:, -1:]), 0)
        self.offset = (y * y + LOG_TWO_PI) / 2 - TAIL_RATE * beyond

        distance, gaps = np.abs(self.knots), np.diff(self.knots)
        middle = (gaps[:, 1:] + gaps[:, :-1]) / 2
        left, right = middle / gaps[:, :-1], middle / gaps[:, 1:]
        self.stencil = left, -left - right, right
        """Second differences, on the scale of the knots around them."""
        self.distance, self.normal = distance, -(distance**2) / 2
        self.reference = self.normal + np.maximum(distance - CORE, 0) ** 2 / 2
        self.log_unit = np.log(np.gradient(self.knots, axis=1)) - LOG_TWO_PI / 2
        self.heights, self.warped = self.normal, np.zeros(dim, bool)

    def warps(self) -> Warps:
        if not len(axes := np.flatnonzero(self.warped)):
            return NO_WARPS
        return Warps.from_heights(axes, self.knots[axes], self.heights[axes])

    def log_density(self) -> Floats:
        table, warps = np.zeros(self.heights.shape), self.warps()
        table[warps.axes] = warps.log_heights
        self.heights = np.where(self.warped[:, None], table + LOG_TWO_PI / 2, self.normal)
        return self.unwarped + self.hats @ table.ravel() + self.warped @ self.offset

    def _sums(self, *terms: Floats) -> Floats:
        """(terms, axes, knots): each term, summed under each axis's hat functions."""
        return (self._by_knot @ np.stack(terms, 1)).T.reshape(len(terms), -1, KNOTS)

    def match_marginals(self) -> None:
        total = self.weight.sum() + TINY
        ess = total**2 / (self.noise.sum() + TINY)
        counts, heights = self._sums(self.weight * ess / total)[0], self.reference
        heights = np.where(counts > 3, np.log(counts / ess) - self.log_unit, heights)
        for _ in range(MATCHING_STEPS):
            expected = ess * np.exp(np.minimum(heights + self.log_unit, 0))
            # Newton's method on a Poisson likelihood, with a step that cannot overshoot.
            precision = np.maximum(expected, (counts + expected) / 2) + TINY
            change = (counts - expected) / precision
            tilt = heights - self.reference
            heights = heights + self._smoothed(
                change, precision, tilt, MATCHING_ROUGHNESS, counts >= 0
            )
        expected = ess * np.exp(heights + self.log_unit) - ess * np.exp(self.normal + self.log_unit)
        evidence = 2 * (counts * (heights - self.normal) - expected).sum(1)
        self.heights = self._bounded(heights, np.full(counts.shape, ess / 4), counts)
        self.warped = evidence > EVIDENCE_IF_POOR

    def lower_variance(self, share: Floats, mass: Floats, ratio: Floats, first: bool) -> None:
        # The first round matches the marginals, because squares of rough ratios are too wild.
        power, total = 1 if first else 2, mass.sum() + TINY
        raised = ratio if first else ratio * np.minimum(ratio, LARGEST_RATIO)
        raised = raised * total / (mass @ raised + TINY)
        noise = mass @ np.minimum((raised - 1) ** 2, WILDEST * raised + 1) / total / power**2
        noise += LEAST_NOISE
        count, below, above, squares = self._sums(share, mass, mass * raised, mass * raised * mass)
        below += TINY
        # Where the target is absent, only the number of points says how sure that is.
        effective = np.where(
            above > 0, np.fmin(count, HAT_OVERLAP * above * below / squares), count
        )
        change = np.log(np.maximum(above / below, 1 / (1 + count / noise))) / power

        precision = effective / (noise * (1 + TAIL_DISCOUNT * self.distance**4))
        forced = (count >= FEW_POINTS) & self.warped[:, None]
        step = self._smoothed(change, precision, self.heights - self.reference, ROUGHNESS, forced)
        gain = (below * step**2).sum(1) / total
        evidence = (precision * step * (2 * change - step)).sum(1)
        poor = min(noise / POOR, 1)
        needed = LEAST_EVIDENCE + poor * (EVIDENCE_IF_POOR - LEAST_EVIDENCE)
        worthwhile = LEAST_GAIN + SHARE_OF_MISFIT * min(noise, 1) / len(gain)
        self.warped |= (gain > worthwhile) & (evidence > needed)
        # With few points, or one misfit that shows on every axis, the axes all mend the same thing.
        used = step * self.warped[:, None]
        apart = np.sum((below * used**2).sum(1) - (below * used).sum(1) ** 2 / total)
        joint = self.hats @ used.ravel()
        step *= min(apart / (mass @ (joint - mass @ joint / total) ** 2 + TINY), 1)
        self.heights = self._bounded(self.heights + step, count / noise, effective * (above > 0))

    def _bounded(self, heights: Floats, against: Floats, towards: Floats) -> Floats:
        """A knot may fall below a normal's height, or rise far above it, only as points show."""
        lowest = np.maximum(self.normal, self.reference - DEEPEST) - UNSHOWN_FALL
        highest = UNSHOWN_RISE - UNSHOWN_DECAY * np.minimum(self.distance, EDGE)
        return np.clip(heights, lowest - np.log1p(against) / 2, highest + np.log1p(towards))

    def _smoothed(
        self, change: Floats, precision: Floats, tilt: Floats, roughness: float, forced: Floats
    ) -> Floats:
        """The step nearest to `change` that leaves `tilt` smooth, by one banded system."""
        second = sum(a * tilt[:, first : first + KNOTS - 2] for first, a in enumerate(self.stencil))
        # A corner that the points have already forced is cheaper to keep.
        stiffness = 1 / (roughness**2 + forced[:, 1:-1] * second**2 / 2)
        bands, pull = np.zeros((3, *tilt.shape)), precision * change
        for first, a in enumerate(self.stencil):
            pull[:, first : first + KNOTS - 2] -= a * stiffness * second
            for gap, b in enumerate(self.stencil[first:]):
                bands[gap, :, first : first + KNOTS - 2] += a * b * stiffness
        # Neighbouring hat functions overlap.
        root, slope = np.sqrt(precision), LEVELLING * np.diff(tilt)
        bands[0] += 2 / 3 * precision + 2 * LEVELLING
        bands[0, :, :: KNOTS - 1] -= LEVELLING - 1e-6
        bands[1, :, :-1] += root[:, 1:] * root[:, :-1] / 6 - LEVELLING
        pull[:, :-1] += slope
        pull[:, 1:] -= slope
        step = solveh_banded(bands.reshape(3, -1), pull.ravel(), lower=True, check_finite=False)
        return np.where(np.isfinite(step), step, 0).reshape(tilt.shape)
