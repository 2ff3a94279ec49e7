"""Tabulating a distribution with atoms, gaps, jumps or an enormous range.

Cells of x are halved until a parabola in z fits each. That pins a jump down, and it ends with an
atom alone in a cell that is one floating-point number wide.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .law import Law
from .tabulated import TABLE_EDGE, Refined, audit

TOLERANCE = 1e-8
"""For the relative error of a tail's chance. It is relaxed far out, where estimates are coarser."""
MOST_CELLS = 2**17
"""Formulas whose own noise is above the tolerance would never stop. The error is then reported."""
LARGEST_DEFICIT = 1e-4
"""In the total mass. A constant that was rounded to four digits is forgiven."""
LEAST_ATOM = 1e-12
"""At a bound. Less may be the distribution function's rounding."""
_LARGEST, _TINY, _EPS = 2.0**1020, np.finfo(float).tiny, np.finfo(float).eps
_QUARTERS = np.linspace(0, 1, 5)


class _End(NamedTuple):
    x: float
    """The last point that is tabulated."""
    mass: float
    """Beyond it."""
    is_atom: bool


def refined_table(law: Law, low: float, high: float) -> Refined:
    ends = _end(law, low, -1, high), _end(law, high, 1, low)
    x, mass = _cells(law, _first_knots(law, low, high, ends))
    while True:
        z, total = _scores(mass, ends)
        error, bend = _misfit(z)
        # A distribution function near one has only so many digits.
        noise = 0 if law.has_density else 4 * _EPS / ndtr(-np.abs(z).min(1))
        allowed = TOLERANCE * np.maximum(np.abs(z[:, 2]) / 4, 1) ** 4 + noise
        narrow = x[:, -1] - x[:, 0] <= 4 * np.maximum(np.spacing(np.abs(x[:, 2])), _TINY)
        split = (error > allowed) & ~narrow
        if not split.any() or len(x) + split.sum() > MOST_CELLS:
            break
        halves = np.concatenate([x[split][:, 0:3:2], x[split][:, 2::2]])
        x, mass = _merged((x[~split], mass[~split]), _cells(law, halves))

    endless = sum(
        e.mass for e, b in zip(ends, (low, high), strict=True) if e.is_atom and np.isinf(b)
    )
    if not abs(total - endless - 1) < LARGEST_DEFICIT:
        raise ValueError(
            f"its total mass is {total - endless:.6g}, not 1. Divide the density by that, or if "
            "it has a narrow peak that was missed, give the support as a= and b="
        )
    heaviest = np.take_along_axis(x, mass.argmax(1)[:, None] + 1, 1)
    x = np.where(narrow[:, None], heaviest, x)
    audited = audit(z[:, 2], x[:, 2], np.where(narrow, 0, error) + abs(total - 1), low, high)
    kept = z[:, -1] > z[:, 0]
    bounds = low if ends[0].is_atom else None, high if ends[1].is_atom else None
    return Refined((low, high), bounds, z[kept][:, ::4], x[kept][:, ::4], bend[kept], audited)


def _end(law: Law, bound: float, sign: int, other: float) -> _End:
    """A tail that goes on beyond the numbers has as much mass just short of it. An atom has not."""
    if np.isfinite(bound):
        # A density that is singular at a bound can be integrated only where x has some digits.
        gap = max(abs(bound) * (_EPS if law.defines("cdf") else 1e-12), _TINY)
        x = bound - sign * np.minimum(gap * 2.0 ** np.arange(11), abs(other - bound) / 2)
    else:
        x = sign * _LARGEST / 2.0 ** np.arange(11)
    nearest = law.masses(x[::-sign])[::-sign]
    if not law.defines("cdf"):
        ratio = nearest[:5].sum() / nearest[5:].sum()
        return _End(x[0], nearest[:5].sum() * ratio / (1 - ratio) if ratio < 1 else 0.0, False)
    mass = float(np.clip(np.nan_to_num((law.sf if sign > 0 else law.cdf)(x[0])), 0, 1))
    return _End(x[0], mass, mass > LEAST_ATOM and nearest.sum() < 1e-6 * mass)


def _first_knots(law: Law, low: float, high: float, ends: tuple[_End, _End]) -> np.ndarray:
    """Pairs. They spread geometrically, and closely if only the density can show a peak."""
    close = np.arange(-30, 40, 1 / 4 if law.defines("cdf") else 1 / 128)
    offsets = 2.0 ** np.concatenate([np.arange(-1022, 1021), close])
    anchors = np.array([0, *(bound for bound in (low, high) if np.isfinite(bound))])
    knots = anchors[:, None] + np.concatenate([-offsets, [0], offsets])
    knots = np.unique(np.clip(knots, ends[0].x, ends[1].x))
    return np.stack([knots[:-1], knots[1:]], 1)


def _cells(law: Law, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quarter points of those that hold any mass, and the masses between them."""
    x = pairs[:, :1] + np.diff(pairs) * _QUARTERS
    x[:, -1] = pairs[:, 1]
    mass = law.masses(x)
    return x[mass.any(1)], mass[mass.any(1)]


def _merged(*parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    x, mass = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(x[:, 0], stable=True)
    return x[order], mass[order]


def _scores(mass: np.ndarray, ends: tuple[_End, _End]) -> tuple[np.ndarray, float]:
    """The z of each quarter point, summed from the nearer end, and the total mass."""
    below = np.cumsum(np.append(ends[0].mass, mass))
    above = np.cumsum(np.append(mass, ends[1].mass)[::-1])[::-1]
    total = below[-1] + ends[1].mass
    z = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above) / total)
    z = np.maximum.accumulate(np.clip(z, -TABLE_EDGE, TABLE_EDGE))
    return z[4 * np.arange(len(mass))[:, None] + np.arange(5)], total


def _misfit(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's error, and the b for which t + b t (1 - t) passes through its midpoint."""
    width = z[:, -1] - z[:, 0]
    t = (z[:, 1:-1] - z[:, :1]) / np.maximum(width, _TINY)[:, None]
    bend = np.clip((0.5 - t[:, 1]) / np.maximum(t[:, 1] * (1 - t[:, 1]), _TINY), -1, 1)
    b, share = bend[:, None], _QUARTERS[1:-1]
    fitted = 2 * share / (1 + b + np.sqrt((1 + b) ** 2 - 4 * b * share))
    return np.abs(fitted - t).max(1) * width * (1 + np.abs(z[:, 2])), bend
