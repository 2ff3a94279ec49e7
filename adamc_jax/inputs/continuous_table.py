"""Tabulating a continuous scipy distribution as a function of a standard normal.

The middle comes from its quantiles. The tails come from integrating its density, because many of
scipy's `isf` compute ppf(1 - q), which has no digits left at q = 1e-15.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from ..families.gaussian import LOG_TWO_PI
from .axes import TABLE_EDGE, Support, Tabulated

MIDDLE = 4.0
KNOTS_PER_UNIT = (64, 2048)
"""The second is for a density with jumps, kinks or gaps, which the first would miss."""
LARGEST_ERROR = 1e-7
"""In probability, between knots."""
_TAIL_CELLS = 8192
_NEGLIGIBLE = -730.0


def tabulate(dist: Any) -> Tabulated:
    low, high = map(float, dist.support())
    first, median, third = map(float, dist.ppf([0.25, 0.5, 0.75]))
    if not first < third:
        raise ValueError("its quartiles are not distinct numbers; check its parameters")
    support = Support(low, high, median, (third - first) / 2)
    with np.errstate(all="ignore"):
        for density in KNOTS_PER_UNIT:
            z = np.arange(int(TABLE_EDGE * density) + 1) / density
            (down, down_slope, lowest), (up, up_slope, highest) = (
                _half_table(dist, support, z, sign) for sign in (-1, 1)
            )
            y = np.concatenate([-down[:0:-1], up])
            slope = _monotone(np.concatenate([down_slope[:0:-1], up_slope]), np.diff(y) * density)
            if _error_between_knots(dist, support, y, slope, density) < LARGEST_ERROR:
                break
    return Tabulated(support, y, slope, (-lowest, highest))


def _half_table(dist: Any, support: Support, z: np.ndarray, sign: int) -> Any:
    """t = sign * y at z >= 0 along one side, dt/dz, and the z up to which they are known."""
    # Beyond `edge`, x is too near a bound, or too large, to be held accurately.
    bound = support.high if sign > 0 else support.low
    last_x = bound - sign * max(1e-9 * abs(bound), 1e-290) if np.isfinite(bound) else sign * 1e140
    edge = sign * float(support.to_y(last_x))

    def log_density(t: np.ndarray) -> np.ndarray:
        def exact(t: Any) -> np.ndarray:
            return dist.logpdf(support.to_x(sign * t, np)) + support.log_slope(sign * t)

        logs = exact(np.minimum(t, edge))
        if np.any(t > edge):
            # There the density follows a power law, which is a straight line in these units.
            logs = logs + np.where(t > edge, (t - edge) * (exact(edge) - exact(edge - 3)) / 3, 0)
        return np.where(np.isnan(logs), -np.inf, logs)

    def quantiles(z: np.ndarray) -> np.ndarray:
        t = sign * support.to_y((dist.isf if sign > 0 else dist.ppf)(ndtr(-z)))
        good = (t <= edge) & (np.diff(t, prepend=-np.inf) >= 0)
        return t[: max(int(np.argmin(np.append(good, False))), 1)]

    t = quantiles(z[z <= MIDDLE])
    tail = _integrate_tail(log_density, t[-1], z[len(t) - 1 :])
    t = quantiles(z[z <= 6.5]) if tail is None else np.concatenate([t, tail[1:]])
    slope = np.exp(-0.5 * (z[: len(t)] ** 2 + LOG_TWO_PI) - log_density(t))
    missing = (0, len(z) - len(t))
    return np.pad(t, missing, "edge"), np.pad(slope, missing), z[len(t) - 1]


def _integrate_tail(
    log_density: Callable[[np.ndarray], np.ndarray], start: float, z: np.ndarray
) -> np.ndarray | None:
    """t at each z, given that it is `start` at the first. None if the density does not add up."""
    from scipy.interpolate import CubicHermiteSpline

    lengths = 2.0 ** np.arange(-40, 24, 0.125)
    alive = log_density(start + lengths) > _NEGLIGIBLE
    if alive.all() or not alive[0]:
        return None
    t = start + lengths[np.argmin(alive)] * np.linspace(0, 1, _TAIL_CELLS + 1) ** 2
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(t)[:, None] / 2
    cells = logsumexp(log_density(t[:-1, None] + half * (1 + nodes)) + np.log(half * weights), 1)
    log_survival = np.logaddexp.accumulate(cells[::-1])[::-1]
    if not abs(log_survival[0] - log_ndtr(-z[0])) < 1e-3:
        return None
    t, found = t[:-1], -ndtri_exp(log_survival + (log_ndtr(-z[0]) - log_survival[0]))
    slope = np.exp(-0.5 * (found**2 + LOG_TWO_PI) - log_density(t))
    # Near the far end, the mass that was left out is no longer negligible.
    last = log_survival[np.isfinite(log_survival)][-1]
    keep = (log_survival > last + 16) & np.isfinite(slope) & (np.diff(found, prepend=-np.inf) > 0)
    if keep.sum() < 2:
        return None
    return CubicHermiteSpline(found[keep], t[keep], slope[keep])(z[z <= found[keep][-1]])


def _monotone(slope: np.ndarray, secant: np.ndarray) -> np.ndarray:
    """Fritsch and Carlson's limit, under which the cubic cannot overshoot."""
    secant = np.maximum(secant, 0)
    limit = 3 * np.minimum(np.append(secant, secant[-1]), np.insert(secant, 0, secant[0]))
    return np.where(slope <= limit, slope, limit)


def _error_between_knots(
    dist: Any, support: Support, y: np.ndarray, slope: np.ndarray, density: int
) -> float:
    if density == KNOTS_PER_UNIT[-1]:
        return 0.0
    offsets = np.arange(-3 * density, 3 * density)
    i = len(y) // 2 + offsets
    middle = (y[i] + y[i + 1]) / 2 + (slope[i] - slope[i + 1]) / (8 * density)
    x = support.to_x(middle, np)
    held = np.abs(support.to_y(x) - middle) < 1e-9
    return float(np.max(np.abs(dist.cdf(x) - ndtr((offsets + 0.5) / density))[held], initial=0))
