"""A warp: a density on the line whose logarithm is piecewise linear, with exponential tails."""

import dataclasses
import functools

import numpy as np

from ..backend.namespace import namespace
from .base import Floats

KNOTS = 64
EDGE = 8.8
SPACING = 2 * EDGE / (KNOTS - 1)
"""Of evenly spread knots, which span ±EDGE."""
TAIL_RATE = 0.25 / SPACING
"""About one for each standard deviation."""
LOWEST = 60.0
"""In nats below a warp's peak. Its quantile divides by a height, which float32 must hold."""
FLATTEST = 1e-15
"""The least size of a slope, which the quantile divides by too."""


@dataclasses.dataclass(frozen=True)
class Warps:
    """The densities of some of a component's axes. Tables are (axes, KNOTS)."""

    axes: Floats
    knots: Floats
    log_heights: Floats
    cumulative: Floats

    @classmethod
    def from_heights(cls, axes: Floats, knots: Floats, log_heights: Floats) -> "Warps":
        log_heights = np.maximum(log_heights - log_heights.max(1, keepdims=True), -LOWEST)
        rise = np.maximum(np.abs(_differences(log_heights)), 1e-12)
        higher = np.exp(np.maximum(log_heights[:, 1:], log_heights[:, :-1]))
        cells = -higher * np.expm1(-rise) / rise * _differences(knots)
        tails = np.exp(log_heights[:, :: KNOTS - 1]) / TAIL_RATE
        ends = np.concatenate([tails[:, :1], cells, tails[:, 1:]], 1).cumsum(1)
        return cls(axes, knots, log_heights - np.log(ends[:, -1:]), ends[:, :-1] / ends[:, -1:])

    def flattened(self, power: Floats) -> "Warps":
        """Each density to a power below one, which puts more points in its tails."""
        heights = self.log_heights * np.reshape(power, (-1, 1))
        return Warps.from_heights(self.axes, self.knots, heights)

    def log_density(self, y: Floats) -> Floats:
        """Of the warped axes together, given those rows of y."""
        xp, knot = namespace(y), last_below(self.knots, y)
        offset = y - xp.look_up(self.knots.ravel(), knot)
        height = xp.look_up(self.log_heights.ravel(), knot)
        return (height + self._slope(knot, offset < 0) * offset).sum(0)

    def quantile(self, uniform: Floats) -> tuple[Floats, Floats]:
        """Those rows of y, and their `log_density`."""
        xp, knot = namespace(uniform), last_below(self.cumulative, uniform)

        def at_knot(table: Floats) -> Floats:
            return xp.look_up(table.ravel(), knot)

        mass = uniform - at_knot(self.cumulative)
        slope = self._slope(knot, mass < 0)
        # The density rises by the slope times the mass that is passed.
        growth = mass * slope * at_knot(xp.exp(-self.log_heights))
        offset = xp.log1p(xp.maximum(growth, np.finfo(mass.dtype).epsneg - 1)) / slope
        # Where a cell's density falls steeply, rounding could carry a point past its end.
        offset = xp.minimum(offset, at_knot(self._cells[0]))
        return at_knot(self.knots) + offset, (at_knot(self.log_heights) + slope * offset).sum(0)

    @functools.cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """The width and the slope from each knot on."""
        xp, widths = namespace(self.knots), _differences(self.knots)
        slopes = _differences(self.log_heights) / widths
        slopes = xp.where(abs(slopes) < FLATTEST, FLATTEST, slopes)
        tail = xp.ones_like(widths[:, :1])
        return (
            xp.concatenate([widths, np.inf * tail], 1),
            xp.concatenate([slopes, -TAIL_RATE * tail], 1),
        )

    def _slope(self, knot: Floats, before_first: Floats) -> Floats:
        xp = namespace(knot)
        return xp.where(before_first, TAIL_RATE, xp.look_up(self._cells[1].ravel(), knot))


def last_below(table: Floats, values: Floats) -> Floats:
    """For each row of `values`, the last entries of that row of `table` that are at most them, or
    else its first, as indices into the raveled table. It is a bisection with no branches."""
    xp, flat = namespace(values), table.ravel()
    index, jump = KNOTS * xp.iota(xp.index, len(table))[:, None], KNOTS
    while jump := jump // 2:
        index = index + xp.index(jump) * (xp.look_up(flat[jump:], index) <= values)
    return index


def _differences(table: Floats) -> Floats:
    return table[:, 1:] - table[:, :-1]


NO_WARPS = Warps(np.zeros(0, int), *np.zeros((3, 0, KNOTS)))
