"""Increasing maps from one standard normal z to one input.

Each keeps its relative accuracy far into both tails, and never leaves the input's support.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from .. import arrays
from ..families.gaussian import LOG_TWO_PI
from ..parts import Part

TABLE_EDGE = 37.5
"""Tables cover |z| up to this, where the tail probability leaves the range of float64."""


class Axis(Part):
    def __call__(self, z: Array) -> Array:
        raise NotImplementedError

    def reach(self) -> tuple[float, float]:
        """The z between which the input can be represented in the working precision."""
        return -math.inf, math.inf

    def log_volume(self, z: Array) -> Array:
        """log (dx/dz) over the normal density, for integrating over x."""
        raise NotImplementedError

    def _keep(self, **fields: Any) -> None:
        vars(self).update({name: arrays.as_real(value) for name, value in fields.items()})


def _tail(z: Array) -> Array:
    """P(Z > |z|)."""
    return 0.5 * lax.erfc(jnp.abs(z) * math.sqrt(0.5))


def _log_normal(z: Array) -> Array:
    return -0.5 * (z * z + LOG_TWO_PI)


def _resolution(bound: float) -> float:
    """The smallest distance from `bound` that the working precision can hold."""
    info = np.finfo(arrays.real())
    return max(abs(float(bound)) * float(info.eps), float(info.tiny))


def _inside(low: float, high: float) -> dict[str, float]:
    """The ends of an open interval, as finite numbers."""
    largest = float(np.finfo(arrays.real()).max)
    return {
        "least": low + _resolution(low) if math.isfinite(low) else -largest,
        "most": high - _resolution(high) if math.isfinite(high) else largest,
    }


class Normal(Axis):
    traced = ("mean", "std")

    def __init__(self, mean: float, std: float) -> None:
        self.mean, self.std = arrays.as_real(mean), arrays.as_real(std)

    def __call__(self, z: Array) -> Array:
        return self.mean + self.std * z


class LogNormal(Axis):
    traced = ("low", "median", "sigma")

    def __init__(self, low: float, median: float, sigma: float) -> None:
        self.low, self.median, self.sigma = map(arrays.as_real, (low, median - low, sigma))

    def __call__(self, z: Array) -> Array:
        info = jnp.finfo(z.dtype)
        return self.low + jnp.clip(self.median * jnp.exp(self.sigma * z), info.tiny, info.max)

    def reach(self) -> tuple[float, float]:
        ends = _resolution(self.low), float(np.finfo(arrays.real()).max)
        low, high = ((math.log(end) - math.log(self.median)) / float(self.sigma) for end in ends)
        return low, high


class Interval(Axis):
    """Uniform between finite bounds."""

    traced = ("low", "high", "least", "most")
    low: Any
    high: Any
    least: Any
    most: Any

    def __init__(self, low: Any, high: Any) -> None:
        if arrays.is_traced((low, high)):
            margin = jnp.maximum(jnp.abs(low), jnp.abs(high)) * jnp.finfo(arrays.real()).eps
            self._keep(low=low, high=high, least=low + margin, most=high - margin)
        else:
            self._keep(low=low, high=high, **_inside(low, high))

    def __call__(self, z: Array) -> Array:
        distance = (self.high - self.low) * _tail(z)
        x = jnp.where(z < 0, self.low + distance, self.high - distance)
        return lax.clamp(self.least, x, self.most)

    def reach(self) -> tuple[float, float]:
        if arrays.is_traced(self):
            return super().reach()
        width = float(self.high) - float(self.low)
        low, high = (ndtri(min(_resolution(end) / width, 0.5)) for end in (self.low, self.high))
        return low, -high

    def log_volume(self, z: Array) -> Array:
        return jnp.log(self.high - self.low)


class HalfLine(Axis):
    """From `end` towards +infinity (`sign` 1) or from -infinity to it (`sign` -1).

    The distance from the end is P(Z < z) (1 + exp z): even near the end, and geometric far away.
    """

    traced = ("end", "sign")

    def __init__(self, end: Any, sign: int) -> None:
        self.end, self.sign = arrays.as_real(end), arrays.as_real(sign)

    def _below(self, t: Array) -> Array:
        return jnp.where(t < 0, _tail(t), 1 - _tail(t))

    def __call__(self, z: Array) -> Array:
        t, info = self.sign * z, jnp.finfo(z.dtype)
        nearest = jnp.maximum(jnp.abs(lax.stop_gradient(self.end)) * info.eps, info.tiny)
        return self.end + self.sign * jnp.maximum(self._below(t) * (1 + jnp.exp(t)), nearest)

    def reach(self) -> tuple[float, float]:
        near = -math.inf if arrays.is_traced(self) else ndtri(min(_resolution(self.end), 0.5))
        return (near, math.inf) if self.sign > 0 else (-math.inf, -near)

    def log_volume(self, z: Array) -> Array:
        t = self.sign * z
        far = jnp.log(self._below(t)) + t - _log_normal(t)
        return jnp.logaddexp(jnp.logaddexp(0, t), far)


class Line(Axis):
    """The whole real line, by sinh z, which reaches heavy tails too."""

    def __call__(self, z: Array) -> Array:
        return jnp.sinh(z)

    def log_volume(self, z: Array) -> Array:
        return jnp.logaddexp(z, -z) - math.log(2) - _log_normal(z)


class Support(Part):
    """A map x(y) from the real line onto a support, under which quantiles are smooth in z."""

    traced = ("low", "high", "center", "scale")

    def __init__(self, low: float, high: float, center: float, scale: float) -> None:
        self.bounded = (math.isfinite(low), math.isfinite(high))
        self.low, self.high, self.center, self.scale = low, high, center, scale

    def to_x(self, y: Any, xp: Any) -> Any:
        if all(self.bounded):
            distance = (self.high - self.low) / (1 + xp.exp(xp.abs(y)))
            return xp.where(y < 0, self.low + distance, self.high - distance)
        if not any(self.bounded):
            return self.center + self.scale * xp.sinh(y)
        if self.bounded[0]:
            return self.low + self.scale * xp.exp(y)
        return self.high - self.scale * xp.exp(-y)

    def to_y(self, x: Any) -> Any:
        if not any(self.bounded):
            return np.arcsinh((x - self.center) / self.scale)
        above = x - self.low if self.bounded[0] else self.scale
        below = self.high - x if self.bounded[1] else self.scale
        return np.log(above) - np.log(below)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """log dx/dy."""
        if all(self.bounded):
            return math.log(self.high - self.low) - np.logaddexp(0, y) - np.logaddexp(0, -y)
        if not any(self.bounded):
            return math.log(self.scale / 2) + np.logaddexp(y, -y)
        return math.log(self.scale) + (y if self.bounded[0] else -y)


class Tabulated(Axis):
    """Any continuous distribution: cubic Hermite interpolation of y(z) on an even grid."""

    traced = ("support", "y", "slope", "least", "most", "limits")
    y: Any
    slope: Any
    least: Any
    most: Any
    limits: Any

    def __init__(self, support: Support, y: np.ndarray, slope: np.ndarray, known: Any) -> None:
        ends = _inside(support.low, support.high)
        with np.errstate(all="ignore"):
            held = support.to_y(np.array([ends["least"], ends["most"]]))
        z = np.linspace(-TABLE_EDGE, TABLE_EDGE, len(y))
        limits = np.clip(np.interp(held, y, z), *known)
        self.support = support._with(
            **{f: arrays.as_real(getattr(support, f)) for f in support.traced}
        )
        self._keep(y=y, slope=slope * (z[1] - z[0]), limits=limits, **ends)

    def __call__(self, z: Array) -> Array:
        half = len(self.y) // 2
        position = jnp.clip(z * (half / TABLE_EDGE), -half, half)
        cell = jnp.minimum(jnp.floor(position), half - 1)
        i, t = cell.astype(np.int32) + half, position - cell
        y, slope = jnp.asarray(self.y), jnp.asarray(self.slope)
        rise = y[i + 1] - y[i]
        bend = (1 - t) * (slope[i] - rise) + t * (rise - slope[i + 1])
        x = self.support.to_x(y[i] + t * (rise + (1 - t) * bend), jnp)
        return lax.clamp(self.least, x, self.most)

    def reach(self) -> tuple[float, float]:
        return float(self.limits[0]), float(self.limits[1])


class Steps(Axis):
    """A discrete distribution. Cell i is z <= edges[i], and holds `counts[i]` whole numbers."""

    traced = ("edges", "values", "counts", "limits")
    edges: Any
    values: Any
    counts: Any
    limits: Any

    def __init__(self, edges: Any, values: Any, counts: Any, limits: tuple[float, float]) -> None:
        edges = np.clip(edges, -TABLE_EDGE - 1, TABLE_EDGE + 1)
        self._keep(edges=edges, values=values, counts=counts, limits=limits)

    def __call__(self, z: Array) -> Array:
        edges, values, counts = map(jnp.asarray, (self.edges, self.values, self.counts))
        i = jnp.searchsorted(edges[:-1], z, method="scan_unrolled")
        short = (edges[i] - z) / jnp.maximum(edges[i] - edges[jnp.maximum(i - 1, 0)], 1e-30)
        return values[i] - jnp.clip(jnp.floor(short * counts[i]), 0, counts[i] - 1)

    def reach(self) -> tuple[float, float]:
        return float(self.limits[0]), float(self.limits[1])
