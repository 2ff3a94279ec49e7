"""A proposal as the search holds it, with lists where `families.warped_mixture` has padding."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..families import bends as splines
from ..families import warps as tables
from ..families.warped_mixture import effective_log_density
from .weighted import Floats, columns, log_normal, log_sum


class Axes(NamedTuple):
    """The rotation I - left @ right.T, which brings the directions that matter to the front."""

    left: Floats
    right: Floats

    @classmethod
    def original(cls, dim: int) -> "Axes":
        return cls(np.zeros((dim, 0)), np.zeros((dim, 0)))

    def apply(self, points: Floats) -> Floats:
        return points - self.left @ (self.right.T @ points) if self.left.size else points

    def undo(self, points: Floats) -> Floats:
        return Axes(self.right, self.left).apply(points)


class Warps(NamedTuple):
    """The densities of some of a component's axes. Tables are (axes, knots)."""

    axes: Floats
    knots: Floats
    log_heights: Floats
    cumulative: Floats

    @classmethod
    def from_heights(cls, axes: Floats, knots: Floats, log_heights: Floats) -> "Warps":
        log_heights = log_heights - log_heights.max(1, keepdims=True)
        rise = np.maximum(np.abs(np.diff(log_heights)), 1e-12)
        higher = np.exp(np.maximum(log_heights[:, 1:], log_heights[:, :-1]))
        cells = -higher * np.expm1(-rise) / rise * np.diff(knots)
        tails = np.exp(log_heights[:, :: tables.KNOTS - 1]) / TAIL_RATE
        ends = np.hstack([tails[:, :1], cells, tails[:, 1:]]).cumsum(1)
        return cls(axes, knots, log_heights - np.log(ends[:, -1:]), ends[:, :-1] / ends[:, -1:])

    def log_density(self, y: Floats) -> Floats:
        """Of the warped axes together, given those rows of y."""
        inside = sum(map(np.interp, y, self.knots, self.log_heights))
        return inside - TAIL_RATE * distance_beyond(y, self.knots).sum(0)

    def quantile(self, uniform: Floats) -> Floats:
        rows = np.arange(len(self.axes))[:, None]
        cell = np.array([*map(np.searchsorted, self.cumulative, uniform)])
        knot, rate = np.maximum(cell - 1, 0), np.full(rows.shape, TAIL_RATE)
        slopes = np.hstack([rate, np.diff(self.log_heights) / np.diff(self.knots) + 1e-30, -rate])
        flat = (uniform - self.cumulative[rows, knot]) * np.exp(-self.log_heights[rows, knot])
        slope = slopes[rows, cell]
        return self.knots[rows, knot] + np.log1p(np.maximum(flat * slope, 1e-16 - 1)) / slope


TAIL_RATE = tables.TAIL_SLOPE / tables.SPACING
NO_WARPS = Warps(np.zeros(0, int), *np.zeros((3, 0, tables.KNOTS)))


def distance_beyond(y: Floats, knots: Floats) -> Floats:
    return np.maximum(np.maximum(knots[:, :1] - y, y - knots[:, -1:]), 0)


class Bend(NamedTuple):
    """x[child] <- shift + exp(log scale) * x[child], where both are splines in x[parent]."""

    child: int
    parent: int
    centre: float
    spacing: float
    coefficients: Floats
    """(2, terms): of the shift and of the log scale."""

    def at(self, parent: Floats) -> Floats:
        return self.coefficients @ splines.terms((parent - self.centre) / self.spacing, np)


def straighten(bends: tuple[Bend, ...], x: Floats) -> tuple[Floats, Floats]:
    """The columns before the bends, and the log of the volume by which those stretched them."""
    x, stretch = x.copy() if bends else x, np.zeros(x.shape[1])
    for bend in reversed(bends):
        shift, log_scale = bend.at(x[bend.parent])
        x[bend.child] = (x[bend.child] - shift) * np.exp(-log_scale)
        stretch += log_scale
    return x, stretch


@dataclasses.dataclass(frozen=True)
class Component:
    """x = bends(mean + frame @ y), where each entry of y is a standard normal or follows a warp."""

    mean: Floats
    frame: Floats
    warps: Warps = NO_WARPS
    bends: tuple[Bend, ...] = ()

    @functools.cached_property
    def inverse(self) -> Floats:
        return np.linalg.inv(self.frame)

    @functools.cached_property
    def log_determinant(self) -> float:
        return np.linalg.slogdet(self.frame)[1]

    def latent(self, x: Floats) -> tuple[Floats, Floats]:
        """y, and the log of the volume of x over that of y."""
        x, stretch = straighten(self.bends, x)
        return self.inverse @ (x - self.mean[:, None]), stretch + self.log_determinant

    def log_density(self, x: Floats) -> Floats:
        y, log_volume = self.latent(x)
        if not len(warped := self.warps.axes):
            return log_normal(y) - log_volume
        plain = log_normal(np.delete(y, warped, 0))
        return plain + self.warps.log_density(y[warped]) - log_volume

    def latent_quantile(self, uniform: Floats) -> Floats:
        y = ndtri(uniform)
        if len(self.warps.axes):
            y[self.warps.axes] = self.warps.quantile(uniform[self.warps.axes])
        return y

    def place(self, y: Floats) -> Floats:
        x = self.mean[:, None] + self.frame @ y
        for bend in self.bends:
            shift, log_scale = bend.at(x[bend.parent])
            x[bend.child] = shift + np.exp(log_scale) * x[bend.child]
        return x


class Defence(NamedTuple):
    """The component N(0, spread² I), which bounds the weights."""

    share: float = 0.0
    spread: float = 1.0
    handover: float = 0.0
    radius: float = math.inf


NO_DEFENCE = Defence()


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A mixture on the leading axes, and independent normals on the rest."""

    components: tuple[Component, ...]
    shares: Floats
    """They sum to one, leaving the defence aside."""
    axes: Axes
    rest_mean: Floats
    rest_scale: Floats
    defence: Defence = NO_DEFENCE

    @classmethod
    def nominal(cls, dim: int, lead: int) -> "Proposal":
        standard, rest = Component(np.zeros(lead), np.eye(lead)), np.zeros(dim - lead)
        return cls((standard,), np.ones(1), Axes.original(dim), rest, rest + 1)

    @property
    def lead(self) -> int:
        return len(self.components[0].mean)

    def component_logs(self, x: Floats) -> Floats:
        """log (share * density) of each component at rotated columns."""
        logs = np.array([component.log_density(x[: self.lead]) for component in self.components])
        rest = (x[self.lead :] - self.rest_mean[:, None]) / self.rest_scale[:, None]
        shared = log_normal(rest) - np.log(self.rest_scale).sum()
        return np.where(logs > -np.inf, logs, -np.inf) + np.log(self.shares)[:, None] + shared

    def log_density(self, z: Floats) -> Floats:
        """Of the adapted part alone."""
        return log_sum(self.component_logs(self.axes.undo(z)))

    def defended_log_density(self, z: Floats) -> Floats:
        return np.logaddexp(*self._parts(z))

    def _parts(self, z: Floats) -> tuple[Floats, Floats]:
        share, spread = self.defence[:2]
        return math.log1p(-share) + self.log_density(z), np.log(share) + log_normal(z, spread)

    def draw(self, uniform: Floats) -> tuple[Floats, Floats]:
        """A point for each column of dim + 1 uniforms, and whether the defence drew it."""
        alone, lead = len(self.components) == 1, self.lead
        picker, uniform = (uniform[-1], uniform[:-1]) if alone else (uniform[0], uniform[1:])
        ends = np.cumsum(self.shares) * (1 - self.defence.share)
        picked = np.searchsorted(ends, picker, "right")
        x = np.empty(uniform.shape)
        for k, component in enumerate(self.components):
            own = np.flatnonzero(picked == k)
            x[:lead, own] = component.place(component.latent_quantile(columns(uniform[:lead], own)))
        x[lead:] = self.rest_mean[:, None] + self.rest_scale[:, None] * ndtri(uniform[lead:])
        defends = picked == len(ends)
        x[:, defends] = self.defence.spread * ndtri(uniform[:, defends])
        return self.axes.apply(x), defends

    def effective_log_density(self, z: Floats, defends: Floats) -> Floats:
        """What the estimate will divide by."""
        return effective_log_density(*self._parts(z), defends, self.defence.handover, np)
