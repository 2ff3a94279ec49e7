"""Design points: the places where an event's edge comes nearest to the origin, locally.

Each step is Hasofer and Lind's, to the nearest point beyond the margin's tangent plane. A descent
also keeps earlier planes while they still bound the event, so it can settle in a corner.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..target import Asking, Points, Target
from ..weighted import TINY, Floats

PLANES = 8
"""The most faces that a corner may have."""
STEPS = 2 * PLANES + 4
INERTIA = 0.25
"""A step keeps this much of its point. With none, every start would forget its way of failing."""
STRIDE = 4.0
"""In standard deviations: how far a tangent plane is believed."""
SETTLED = 0.08
"""In standard deviations: the step, and the distance from the edge, at which a descent ends."""
PROBE = 0.2
"""How far outside a corner's face it is looked at again."""
APART = 0.5
"""Design points that are closer than this are one."""
ASIDE = 0.1
"""An input that is closer than this to zero plays no part in a design point."""


class DesignPoints(NamedTuple):
    z: Floats
    log_mass: Floats
    """To first order. It can be far out either way, where the edge is curved."""
    faces: Floats
    """How many planes meet there. 0 for a false corner, just a likely point on the edge."""
    visits: Floats
    """How many descents ended there."""

    @classmethod
    def none(cls, dim: int) -> "DesignPoints":
        return cls(np.zeros((dim, 0)), np.zeros(0), np.zeros(0, int), np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.log_mass)

    @property
    def corners(self) -> "DesignPoints":
        """Those whose faces each belong to one input, so that their masses are exact."""
        return self.take(np.count_nonzero(np.abs(self.z) > ASIDE, 0) <= self.faces)

    def take(self, index: Floats) -> "DesignPoints":
        return DesignPoints(*(field[..., index] for field in self))

    def deepened(self, nats: float) -> "DesignPoints":
        """About where they would be if the event were rarer by so much. None is a corner then."""
        squares = (self.z**2).sum(0) + 1
        z = self.z * np.sqrt(np.maximum(1 + 2 * nats / squares, 0))
        return DesignPoints(z, self.log_mass - nats, 0 * self.faces, self.visits)

    def joined(self, other: "DesignPoints") -> "DesignPoints":
        """These, and then those of the others that are new."""
        both = DesignPoints(*(np.concatenate(x, -1) for x in zip(self, other, strict=True)))
        squares = (both.z**2).sum(0)
        near = squares[self.size :, None] + squares - 2 * other.z.T @ both.z < APART**2
        first = np.append(np.arange(self.size), near.argmax(1) if other.size else []).astype(int)
        visits = np.bincount(first, both.visits, both.size)
        return both._replace(visits=visits).take(first == np.arange(both.size))


def descend(
    target: Target, starts: Points, allowance: int, rng: np.random.Generator
) -> Asking[DesignPoints]:
    """From all the starts at once."""
    limit, ended = target.spent + min(allowance, target.left), []
    here, bundle = (
        starts,
        _Bundle(np.zeros((starts.size, 0, target.dim)), np.zeros((starts.size, 0))),
    )
    for step in range(STEPS):
        aimed = here.z
        if step or not target.gradients:
            if not 0 < target.cost_of(here.size * target.slope_cost) <= limit - target.spent:
                break
            # Exactly in a corner, a gradient would blend its faces.
            jitter = 2 * target.nudge * rng.standard_normal(here.z.shape)
            here = yield from target.sloped(here.z + jitter)
        normal, gap = _tangent(here, target.final_level)
        bundle.add(normal, np.clip(np.nan_to_num(gap), -STRIDE, STRIDE), here)
        z = bundle.nearest(INERTIA * aimed)[0]
        still = np.linalg.norm(z - aimed, axis=0) < SETTLED
        if (done := still & (np.abs(gap) < SETTLED)).any():
            ended.append(bundle.take(done).faces())
        going = ~still & normal.any(0) & np.isfinite(gap)
        here, bundle = here._replace(z=z).take(going), bundle.take(going)
    if not ended:
        return DesignPoints.none(target.dim)
    found = yield from _confirmed(target, _Bundle(*map(np.concatenate, zip(*ended, strict=True))))
    return DesignPoints.none(target.dim).joined(found)


def on_tangent_planes(points: Points) -> DesignPoints:
    """Each plane's nearest point to the origin: one step of a descent, if more are too dear."""
    normal, gap = _tangent(points)
    beta = (normal * points.z).sum(0) + gap
    count = points.size
    found = DesignPoints(normal * beta, log_ndtr(-beta), np.zeros(count, int), np.ones(count))
    return found.take((np.abs(gap) < STRIDE) & (beta > 0) & normal.any(0))


def _tangent(points: Points, edge: float = 0.0) -> tuple[Floats, Floats]:
    """The unit normal of each point's plane, and how far ahead that lies."""
    length = np.linalg.norm(points.slope.astype(float), axis=0) + TINY
    return points.slope / length, (edge - points.score) / length


def _confirmed(target: Target, bundle: "_Bundle") -> Asking[DesignPoints]:
    """A plane seen from afar can make a false corner, so each face is seen again from close by."""
    before, live = bundle.design_points(), bundle.offsets > -np.inf
    live &= before.faces[:, None] > 1
    if not live.any() or target.cost_of(live.sum() * target.slope_cost) > target.left // 2:
        return _sure_first(before, before.faces <= 1)
    # Each probe steps out through one face, and stays on the others.
    gram = bundle.normals @ bundle.normals.swapaxes(1, 2) + 1e-3 * np.eye(live.shape[1])
    probes = before.z.T[:, None] - PROBE * np.linalg.solve(gram, bundle.normals)
    seen = yield from target.sloped(probes[live].T)
    normal, gap = _tangent(seen, target.final_level)
    offsets = np.where(np.abs(gap - PROBE) < PROBE / 2, (normal * seen.z).sum(0) + gap, -np.inf)
    bundle.normals[live], bundle.offsets[live] = normal.T, offsets
    after = bundle.design_points()
    sure = (np.linalg.norm(after.z - before.z, axis=0) < PROBE) & (after.faces > 0)
    return _sure_first(DesignPoints(*map(np.where, [sure] * 4, after, before)), sure)


def _sure_first(design: DesignPoints, sure: Floats) -> DesignPoints:
    return design._replace(faces=design.faces * sure).take(np.argsort(~sure, stable=True))


class _Bundle:
    """Each descent's latest planes. The event is taken to lie where normal @ z >= offset."""

    def __init__(self, normals: Floats, offsets: Floats) -> None:
        self.normals, self.offsets = normals, offsets

    def take(self, index: Floats) -> "_Bundle":
        return _Bundle(self.normals[index], self.offsets[index])

    def faces(self) -> tuple[Floats, Floats]:
        """The normals and offsets of the planes that bind, padded to `PLANES`."""
        binds = self._from_origin()[1] > 0
        padding = (0, 0), (0, PLANES - binds.shape[1])
        offsets = np.pad(np.where(binds, self.offsets, -np.inf), padding, constant_values=-np.inf)
        return np.pad(self.normals * binds[..., None], (*padding, (0, 0))), offsets

    def add(self, normal: Floats, gap: Floats, here: Points) -> None:
        """The plane that lies `gap` ahead. It displaces those that it is an update of."""
        normal, z = normal.T[:, :, None], here.z.T[:, :, None]
        offset = (normal * z).sum((1, 2)) + gap
        # An old plane is no bound if a point that is short of it has proved nearer to failing.
        old_gaps = self.offsets - (self.normals @ z)[..., 0]
        alike = (self.normals @ normal)[..., 0] > 0.9
        stale = alike | (old_gaps > np.maximum(gap, 0)[:, None] + SETTLED)
        # One that the descent has left behind would only hold it back.
        stale |= old_gaps < -SETTLED
        order = np.argsort(stale, 1, stable=True)[:, : min((~stale).sum(1).max(), PLANES - 1)]
        rows = np.arange(len(order))[:, None]
        kept = np.where(stale, -np.inf, self.offsets)[rows, order]
        self.normals = np.concatenate([normal.swapaxes(1, 2), self.normals[rows, order]], 1)
        self.offsets = np.hstack([offset[:, None], kept])

    def nearest(self, z: Floats) -> tuple[Floats, Floats]:
        """Each column's projection, and the planes' multipliers, by coordinate descent."""
        gram = self.normals @ self.normals.swapaxes(1, 2)
        wanted = self.offsets - (self.normals @ z.T[:, :, None])[..., 0]
        pulls = np.zeros(wanted.shape)
        for _ in range(2 * pulls.shape[1] - 1):
            for plane in range(pulls.shape[1]):
                short = wanted[:, plane] - (gram[:, plane] * pulls).sum(1)
                pulls[:, plane] = np.maximum(pulls[:, plane] + short, 0)
        return z + (pulls[:, None] @ self.normals)[:, 0].T, pulls

    def _from_origin(self) -> tuple[Floats, Floats]:
        return self.nearest(np.zeros(self.normals.shape[::2]).T)

    def design_points(self) -> DesignPoints:
        z, pulls = self._from_origin()
        # This is exact where the faces are at right angles.
        ratios = np.where(pulls > 0, log_ndtr(-pulls) + pulls**2 / 2, 0).sum(1)
        return DesignPoints(z, ratios - (z * z).sum(0) / 2, (pulls > 0).sum(1), np.ones(len(pulls)))
