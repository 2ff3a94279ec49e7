"""Many shifted normals in the full space, for a first passage or a system in series."""

import dataclasses
import functools
import math

import numpy as np

from ...proposals.products import Tilts
from ...proposals.theta import Room
from ..fit.shares import lower_variance
from ..fit.tilts import fit_tilts, spread_out
from ..sample import Sample
from ..weighted import Floats, resample, unit_columns
from .base import Ground, Kind

LADDER = 4
"""Each rung averages this many times as many points into a shift."""
AKIN, LUCK = 0.1, 4.0
"""Points are related if their correlation is over what a shift explains, plus this many errors."""
UNDERSERVED = 2.0
"""In nats. A design point that the shifts underrate by more gets one of its own."""


class Tilted(Kind):
    name, several, first = "tilted", True, True

    def __init__(self) -> None:
        self._rungs: list[int] = []
        """Those that the fits so far have chosen."""
        self._planes: Floats | None = None

    @staticmethod
    def has_room(room: Room) -> bool:
        return room.products > 0

    def fit(self, ground: Ground) -> Tilts:
        sample, most = ground.sample.thinned(2 * ground.batch), ground.room.products
        by_gradient = ground.target.event and bool(sample.points.slope.any())
        settled = by_gradient and self._rungs[-2:] == [0, 0]
        self._rungs.append(0 if settled else self._best_rung(sample, by_gradient, ground))
        tilts = fit_tilts(sample, by_gradient, LADDER ** self._rungs[-1], most, ground.rng)
        # At the lowest rung a shift is one point's own tangent plane, which never goes out of date.
        if self._rungs[-1] == 0 and self._planes is not None:
            mean = np.vstack([tilts.mean, self._planes])
            mean = mean[spread_out(mean.astype(np.float32), most)]
            tilts = Tilts.at(np.ones(len(mean)), mean)
        self._planes = tilts.mean if self._rungs[-1] == 0 else None
        return _with_design_points(_with_shares(tilts, sample), ground)

    def _best_rung(self, sample: Sample, by_gradient: bool, ground: Ground) -> int:
        """The one whose fit to half of the points best explains strangers in the other half."""
        top = math.ceil(math.log(sample.points.size, LADDER))
        rung = min([1, *self._rungs][-1], top) if by_gradient else top
        known, others = (sample.take(slice(first, None, 2)) for first in (0, 1))
        strangers = others.take(_are_unrelated(others.points.z, known.points.z))
        if strangers.points.size < LADDER**2:
            return rung
        known = known.reweighted(np.ones(known.points.size))

        @functools.cache
        def score(rung: int) -> float:
            tilts = fit_tilts(known, by_gradient, LADDER**rung, ground.room.products, ground.rng)
            return strangers.weight @ _with_shares(tilts, known).log_density(strangers.points.z)

        # On half of the points the top two rungs may be the same, so a descent from there looks on.
        reach = 1 if by_gradient else 2
        while True:
            near = range(max(rung - reach, 0), min(rung + 1, top) + 1)
            if (best := max((rung, *near), key=score)) == rung:
                return rung
            rung = best


def _are_unrelated(z: Floats, known: Floats) -> Floats:
    """Whether each column is as unlike all the known ones as independent points are."""
    centre = known.mean(1, keepdims=True) if known.size else 0
    new, old = (unit_columns((x - centre).astype(np.float32)) for x in (z, known))
    return (new.T @ old).max(1) < AKIN + LUCK / math.sqrt(len(z))


def _with_shares(tilts: Tilts, sample: Sample) -> Tilts:
    shares = lower_variance(tilts.shares, tilts.component_logs(sample.points.z), sample)
    return dataclasses.replace(tilts, shares=shares)


def _with_design_points(tilts: Tilts, ground: Ground) -> Tilts:
    """They displace the lightest shifts, and take at most half of the shares."""
    design, most = (
        ground.atlas.neglected(tilts, ground.sample.log_mass, UNDERSERVED),
        ground.room.products,
    )
    if not design.size:
        return tilts
    mass = np.exp(design.log_mass)
    added = np.unique(resample(mass, max(most // 2, most - len(tilts.shares))))
    kept = np.argsort(-tilts.shares)[: most - len(added)]
    shares = np.append(tilts.shares[kept], mass[added] / max(mass[added].sum(), 1))
    mean = design.z.T[added]
    scale = np.vstack([tilts.scale[kept], np.ones_like(mean)])
    return Tilts(shares / shares.sum(), np.vstack([tilts.mean[kept], mean]), scale)
