"""The host's form of `families.warped_mixture`, with lists where that has padding."""

import collections
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..families import bends as splines
from ..families import warps as tables
from .proposal import Proposal
from .weighted import Floats, columns, log_normal

WIDEST = 1 / 3
"""The smallest power to which a wider copy raises an axis's density."""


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

    def leading(self, points: Floats, count: int) -> Floats:
        """The first rows of `undo`."""
        first = points[:count]
        return first - self.right[:count] @ (self.left.T @ points) if self.left.size else first


class Warps(NamedTuple):
    """The densities of some of a component's axes. Tables are (axes, knots)."""

    axes: Floats
    knots: Floats
    log_heights: Floats
    cumulative: Floats

    @classmethod
    def from_heights(cls, axes: Floats, knots: Floats, log_heights: Floats) -> "Warps":
        log_heights = np.maximum(log_heights - log_heights.max(1, keepdims=True), -LOWEST)
        rise = np.maximum(np.abs(np.diff(log_heights)), 1e-12)
        higher = np.exp(np.maximum(log_heights[:, 1:], log_heights[:, :-1]))
        cells = -higher * np.expm1(-rise) / rise * np.diff(knots)
        tails = np.exp(log_heights[:, :: tables.KNOTS - 1]) / TAIL_RATE
        ends = np.hstack([tails[:, :1], cells, tails[:, 1:]]).cumsum(1)
        return cls(axes, knots, log_heights - np.log(ends[:, -1:]), ends[:, :-1] / ends[:, -1:])

    def flattened(self, power: Floats) -> "Warps":
        """Each density to a power below one, which puts more points in its tails."""
        heights = self.log_heights * np.reshape(power, (-1, 1))
        return Warps.from_heights(self.axes, self.knots, heights)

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


LOWEST = 60.0
"""In nats below a warp's peak. Its quantile divides by a height, which float32 must hold."""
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

    def wider(self) -> "Component":
        """By as much as leaves a fair share of the points useful, and more on a funnel's axis."""
        dim, warps, edge = len(self.mean), self.warps, tables.EDGE
        power = np.full(dim, 1 / (1 + 2 / math.sqrt(dim)))
        for parent, children in collections.Counter(bend.parent for bend in self.bends).items():
            axis = np.flatnonzero(self.frame[parent])[-1]
            power[axis] = min(power[axis], max(2 / (1 + children), WIDEST))
        stretch = power**-0.5
        if len(warps.axes):
            # A tail that the points have shown to be heavy may go on further.
            ends = np.abs(warps.knots[:, [0, -1]]).max(1, keepdims=True)
            beyond = warps.knots - np.clip(warps.knots, -edge / 2, edge / 2)
            warps = warps._replace(knots=warps.knots + beyond * (ends > 1.01 * edge))
            stretch[warps.axes], warps = 1, warps.flattened(power[warps.axes])
        return dataclasses.replace(self, frame=self.frame * stretch, warps=warps)


@dataclasses.dataclass(frozen=True)
class Warped(Proposal):
    """A mixture on the leading axes, and independent normals on the rest."""

    components: tuple[Component, ...]
    axes: Axes
    rest_mean: Floats
    rest_scale: Floats

    @classmethod
    def nominal(cls, dim: int, lead: int) -> "Warped":
        standard, rest = Component(np.zeros(lead), np.eye(lead)), np.zeros(dim - lead)
        return cls(np.ones(1), (standard,), Axes.original(dim), rest, rest + 1)

    @property
    def dim(self) -> int:
        return len(self.axes.left)

    @property
    def lead(self) -> int:
        return len(self.components[0].mean)

    def component_logs(self, z: Floats) -> Floats:
        if self._has_nominal_rest:
            x = self.axes.leading(z, self.lead)
            return self._leading_logs(x) + (log_normal(z) - log_normal(x) if len(x) < len(z) else 0)
        x = self.axes.undo(z)
        rest = (x[self.lead :] - self.rest_mean[:, None]) / self.rest_scale[:, None]
        return self._leading_logs(x[: self.lead]) + log_normal(rest) - np.log(self.rest_scale).sum()

    @property
    def _has_nominal_rest(self) -> bool:
        return not self.rest_mean.any() and (self.rest_scale == 1).all()

    def _leading_logs(self, x: Floats) -> Floats:
        logs = np.array([component.log_density(x) for component in self.components])
        return np.where(logs > -np.inf, logs, -np.inf) + np.log(self.shares)[:, None]

    def place(self, picked: Floats, uniform: Floats) -> Floats:
        x, lead = np.empty(uniform.shape), self.lead
        for k in np.unique(picked):
            component, own = self.components[k], np.flatnonzero(picked == k)
            x[:lead, own] = component.place(component.latent_quantile(columns(uniform[:lead], own)))
        x[lead:] = self.rest_mean[:, None] + self.rest_scale[:, None] * ndtri(uniform[lead:])
        return self.axes.apply(x)

    def redrawn(self, z: Floats, picked: Floats, fresh: Floats, uniform: Floats) -> Floats:
        x, lead = self.axes.undo(z).copy(), self.lead
        for k in np.unique(picked):
            component, own = self.components[k], np.flatnonzero(picked == k)
            new = component.latent_quantile(columns(uniform[:lead], own))
            y = np.where(fresh[:lead, own], new, component.latent(x[:lead, own])[0])
            x[:lead, own] = component.place(y)
        rest = self.rest_mean[:, None] + self.rest_scale[:, None] * ndtri(uniform[lead:])
        x[lead:] = np.where(fresh[lead:], rest, x[lead:])
        return self.axes.apply(x)

    def widened(self) -> "Warped":
        return dataclasses.replace(self, components=tuple(c.wider() for c in self.components))
