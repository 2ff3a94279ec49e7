"""A mixture of transport maps, on the directions that matter.

A point is z = Q (bends(mean + frame @ y), rest). Q is one rotation that brings those directions to
the `lead` first coordinates. There, each component has its own mean, frame and bends, and each
entry of y is a standard normal or follows a warp. The other coordinates are independent normals.
"""

import collections
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..backend.namespace import fold, namespace
from .base import Floats, Proposal, log_normal
from .bends import Bend, bent, straighten
from .warps import EDGE, NO_WARPS, Warps

WIDEST = 1 / 3
"""The smallest power to which a wider copy raises an axis's density."""


class Axes(NamedTuple):
    """The rotation I - left @ right.T, a product of reflections. With no columns it is I."""

    left: Floats
    right: Floats

    @classmethod
    def original(cls, dim: int) -> "Axes":
        return cls(np.zeros((dim, 0)), np.zeros((dim, 0)))

    def apply(self, points: Floats) -> Floats:
        return Axes(self.right, self.left).undo(points)

    def undo(self, points: Floats) -> Floats:
        return self.leading(points, len(points))

    def leading(self, points: Floats, count: int) -> Floats:
        """The first rows of `undo`."""
        if not self.left.size:
            return points[:count]
        xp = namespace(points)
        return points[:count] - xp.matmul(self.right[:count], xp.matmul(self.left.T, points))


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

    @functools.cached_property
    def groups(self) -> tuple[Any, Any] | None:
        """A sequence of groups of normal axes, and one of `Warps`. None if no axis is warped."""
        if not len(self.warps.axes):
            return None
        plain = np.delete(np.arange(len(self.mean)), self.warps.axes)
        return (plain,) * bool(len(plain)), (self.warps,)

    def latent(self, x: Floats) -> tuple[Floats, Floats]:
        """y, and the log of the volume of x over that of y."""
        x, stretch = straighten(self.bends, x)
        y = namespace(x).matmul(self.inverse, x - self.mean[:, None])
        return y, stretch + self.log_determinant

    def place(self, y: Floats) -> tuple[Floats, Floats]:
        """x, and the same log."""
        x, stretch = bent(self.bends, self.mean[:, None] + namespace(y).matmul(self.frame, y))
        return x, stretch + self.log_determinant

    def log_density(self, x: Floats) -> Floats:
        xp, (y, log_volume) = namespace(x), self.latent(x)
        if self.groups is None:
            return log_normal(y) - log_volume
        plain, warped = self.groups
        logs = fold(lambda logs, axes: logs + log_normal(xp.rows(y, axes)), -log_volume, plain)
        return fold(lambda logs, each: logs + each.log_density(xp.rows(y, each.axes)), logs, warped)

    def latent_quantile(self, uniform: Floats) -> tuple[Floats, Floats]:
        """y, and its log density."""
        xp = namespace(uniform)
        if self.groups is None:
            return _normal_quantile(uniform)

        def fill(carry: Any, axes: Any, quantile: Any) -> Any:
            rows, logs = quantile(xp.rows(uniform, axes))
            return xp.with_rows(carry[0], axes, rows), carry[1] + logs

        plain, warped = self.groups
        carry = xp.zeros_like(uniform), xp.zeros_like(uniform[0])
        carry = fold(lambda carry, axes: fill(carry, axes, _normal_quantile), carry, plain)
        return fold(lambda carry, each: fill(carry, each.axes, each.quantile), carry, warped)

    def draw(self, uniform: Floats) -> tuple[Floats, Floats]:
        """x, and its log density."""
        y, log_density = self.latent_quantile(uniform)
        x, log_volume = self.place(y)
        return x, log_density - log_volume

    def wider(self) -> "Component":
        """By as much as leaves a fair share of the points useful, and more on a funnel's axis."""
        dim, warps = len(self.mean), self.warps
        power = np.full(dim, 1 / (1 + 2 / math.sqrt(dim)))
        for parent, children in collections.Counter(bend.parent for bend in self.bends).items():
            axis = np.flatnonzero(self.frame[parent])[-1]
            power[axis] = min(power[axis], max(2 / (1 + children), WIDEST))
        stretch = power**-0.5
        if len(warps.axes):
            # A tail that the points have shown to be heavy may go on further.
            ends = np.abs(warps.knots[:, [0, -1]]).max(1, keepdims=True)
            beyond = warps.knots - np.clip(warps.knots, -EDGE / 2, EDGE / 2)
            warps = dataclasses.replace(warps, knots=warps.knots + beyond * (ends > 1.01 * EDGE))
            stretch[warps.axes], warps = 1, warps.flattened(power[warps.axes])
        return dataclasses.replace(self, frame=self.frame * stretch, warps=warps)


def _normal_quantile(uniform: Floats) -> tuple[Floats, Floats]:
    y = namespace(uniform).normal_quantile(uniform)
    return y, log_normal(y)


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
        return self.dim - len(self.rest_mean)

    @property
    def is_aligned(self) -> bool:
        """Whether the components' axes are the inputs' own."""
        diagonal = all(np.count_nonzero(each.frame) == self.lead for each in self.components)
        return diagonal and not self.axes.left.size

    @functools.cached_property
    def numbered(self) -> Any:
        """The sequence of (k, component k)."""
        return tuple(enumerate(self.components))

    @functools.cached_property
    def has_nominal_rest(self) -> bool:
        return not self.rest_mean.any() and bool((self.rest_scale == 1).all())

    def component_logs(self, z: Floats) -> Floats:
        x, rest = self._split(z)
        return np.array([self._component_log(x, each) for each in self.numbered]) + rest

    def log_density(self, z: Floats) -> Floats:
        x, rest = self._split(z)
        logs_of = functools.partial(self._component_log, x)
        return namespace(z).log_sum_over(logs_of, self.numbered, z[0]) + rest

    def place(self, picked: Floats, uniform: Floats) -> Floats:
        xp, own = namespace(uniform), uniform[: self.lead]

        def fill(x: Floats, numbered: Any) -> Floats:
            k, component = numbered
            return xp.with_columns(x, picked == k, lambda own: component.draw(own)[0], own)

        return self._completed(fold(fill, xp.zeros_like(own), self.numbered), uniform)[0]

    def redrawn(self, z: Floats, picked: Floats, fresh: Floats, uniform: Floats) -> Floats:
        x, lead = self.axes.undo(z).copy(), self.lead
        for k in np.unique(picked):
            component, own = self.components[k], np.flatnonzero(picked == k)
            new = component.latent_quantile(uniform[:lead].take(own, 1))[0]
            y = np.where(fresh[:lead, own], new, component.latent(x[:lead, own])[0])
            x[:lead, own] = component.place(y)[0]
        x[lead:] = np.where(fresh[lead:], self._draw_rest(uniform[lead:])[0], x[lead:])
        return self.axes.apply(x)

    def widened(self) -> "Warped":
        return dataclasses.replace(self, components=tuple(c.wider() for c in self.components))

    def _draw_with_density(self, uniform: Floats) -> tuple[Floats, Floats, Floats]:
        """A lone component knows the density of its own draws, which halves the work."""
        if not (isinstance(self.count, int) and self.count == 1):
            return super()._draw_with_density(uniform)
        _, defends, uniform = self.pick(uniform)
        x, logs = self.numbered[0][1].draw(uniform[: self.lead])
        z, rest = self._completed(x, uniform)
        logs = logs + rest

        def defend(uniform: Floats) -> tuple[Floats, Floats]:
            z = self._defensive_draw(uniform)
            return z, self.log_density(z)

        if self.is_defended:
            z, logs = namespace(z).with_columns((z, logs), defends, defend, uniform)
        return z, defends, logs

    def _component_log(self, x: Floats, numbered: Any) -> Floats:
        xp, (k, component) = namespace(x), numbered
        logs = component.log_density(x) + xp.log(xp.rows(self.shares, k))
        # Undoing a bend far from its component can overflow.
        return xp.where(logs > -np.inf, logs, -np.inf)

    def _split(self, z: Floats) -> tuple[Floats, Any]:
        """The leading coordinates, and the log density of the rest."""
        if self.has_nominal_rest:
            x = self.axes.leading(z, self.lead)
            return x, log_normal(z) - log_normal(x) if len(x) < len(z) else 0.0
        x, log_volume = self.axes.undo(z), namespace(z).log(self.rest_scale).sum()
        rest = (x[self.lead :] - self.rest_mean[:, None]) / self.rest_scale[:, None]
        return x[: self.lead], log_normal(rest) - log_volume

    def _completed(self, x: Floats, uniform: Floats) -> tuple[Floats, Any]:
        """Points with these leading coordinates, and the log density of the rest."""
        if self.lead == self.dim:
            return self.axes.apply(x), 0.0
        rest, log_density = self._draw_rest(uniform[self.lead :])
        return self.axes.apply(namespace(x).concatenate([x, rest])), log_density

    def _draw_rest(self, uniform: Floats) -> tuple[Floats, Floats]:
        y, log_density = _normal_quantile(uniform)
        if self.has_nominal_rest:
            return y, log_density
        log_volume = namespace(y).log(self.rest_scale).sum()
        return self.rest_mean[:, None] + self.rest_scale[:, None] * y, log_density - log_volume
