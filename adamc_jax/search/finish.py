"""Making a fit ready for the estimate: its final warps, its defences, and whole shares."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..proposals.base import Defence, Proposal
from ..proposals.theta import Room
from ..proposals.warped import Component, Warped
from .fit.warps import fit_warps
from .guide import can_hit, defensive_spread
from .kinds import Ground, Kind
from .sample import LARGEST_LOG_RATIO, Sample
from .weighted import Floats, log_normal

WARP_ROUNDS = {"value": 6, "log": 4, "event": 3}
"""A smooth integrand repays more of them. At an edge they would only fit noise."""
SLOTS = 64
"""Shares are multiples of one over this, or over a larger power of two if there are many, so that
each component gets whole Sobol nets."""
DOUBT = 0.25
"""The most by which a poor fit's warps are flattened, to put more points in their tails."""
SURE, MOST_SLOTS = 2000, 20
"""With this many effective points one slot defends enough. With fewer, a region may be unknown."""
EXACT = 0.03
"""Below this relative variance, a defence's own noise would swamp the fit's."""
PREMIUM = 1.2
"""The wider copy insures against tails that no point has shown, for at most this factor."""
OUTLYING = 1e-6
"""The share of the mass that may lie beyond the radius at which overflow is forgiven."""


class Entry(NamedTuple):
    """A proposal in the race."""

    kind: Kind
    proposal: Proposal
    variance: float
    """Of its weights over their mean, as the search's points predict it."""
    components: int = 1
    """Leaving the wider copies aside."""


def finish(kind: Kind, proposal: Proposal, ground: Ground) -> Entry:
    sample, components = ground.sample, len(proposal.shares)
    radius = max(ground.target.radius, _radius_of_mass(sample))
    if not kind.learns:
        variance = sample.variance(proposal.log_density(sample.points.z))
        return Entry(kind, dataclasses.replace(proposal, defence=Defence(radius=radius)), variance)
    if isinstance(proposal, Warped):
        warped = fit_warps(proposal, sample, WARP_ROUNDS[ground.target.kind])
        warped, log_q = _with_wider_copy(warped, sample, ground.room)
        doubt = min(2 * sample.variance(log_q), DOUBT)
        doubted = tuple(_doubted(component, doubt) for component in warped.components)
        proposal = dataclasses.replace(warped, components=doubted)
    else:
        log_q = proposal.log_density(sample.points.z)
    variance, spread = sample.variance(log_q), defensive_spread(sample)
    slots = _best_defence(sample, log_q, spread)
    if not ground.target.event or can_hit(sample, spread, ground.batch):
        slots = max(slots, min(round(SURE / sample.ess), MOST_SLOTS))
    handover = max(4 * variance, 1 / SLOTS) if variance < EXACT else 0.0
    defence = Defence(slots / SLOTS, spread, handover, radius)
    proposal = dataclasses.replace(proposal, defence=defence)
    return Entry(kind, in_whole_slots(proposal), variance, components)


def _with_wider_copy(proposal: Warped, sample: Sample, room: Room) -> tuple[Warped, Floats]:
    """Also its log density at the sample. The variance is convex in the copy's share."""
    log_q = proposal.log_density(sample.points.z)
    variance, bends = sample.variance(log_q), sum(len(c.bends) for c in proposal.components)
    if variance < EXACT or 2 * len(proposal.components) > room.components or 2 * bends > room.bends:
        return proposal, log_q
    wide = proposal.wider()
    log_wide = wide.log_density(sample.points.z)
    mixed = {
        s: np.logaddexp(math.log1p(-s) + log_q, math.log(s) + log_wide)
        for s in (1 / 16, 1 / 8, 1 / 4)
    }
    share = min(mixed, key=lambda s: sample.variance(mixed[s]))
    if sample.variance(mixed[share]) > PREMIUM * variance:
        return proposal, log_q
    shares = np.append((1 - share) * proposal.shares, share * wide.shares)
    both = proposal.components + wide.components
    return dataclasses.replace(proposal, components=both, shares=shares), mixed[share]


def _radius_of_mass(sample: Sample) -> float:
    radii = np.linalg.norm(sample.points.z, axis=0)
    order = np.argsort(-radii)
    return radii[order[np.argmax(np.cumsum(sample.weight[order]) > OUTLYING)]]


def _doubted(component: Component, doubt: float) -> Component:
    if not (count := len(component.warps.axes)):
        return component
    warps = component.warps.flattened(1 - doubt / math.sqrt(3 + count))
    return dataclasses.replace(component, warps=warps)


def _best_defence(sample: Sample, log_q: Floats, spread: float) -> int:
    """The slots that minimise the variance, which is convex in them."""
    live, slots = sample.weight > 0, 2 ** np.arange(5)[:, None]
    logs = np.array([log_q, log_normal(sample.points.z, spread)])[:, live]
    own, wide = np.exp(np.minimum(logs - sample.log_density[live], 4 * LARGEST_LOG_RATIO))
    ratio = 1 / (own + slots / SLOTS * (wide - own) + math.exp(-LARGEST_LOG_RATIO))
    return slots[np.argmin(ratio @ sample.weight[live]), 0]


def in_whole_slots(proposal: Proposal) -> Proposal:
    """Every component gets at least one, which is the floor that keeps a light mode."""
    count = len(proposal.shares)
    slots = max(SLOTS, 2 ** math.ceil(math.log2(4 * count)))
    total = round(slots * (1 - proposal.defence.share))
    extra = np.maximum(proposal.shares * total - 1, 1e-6)
    ends = np.round(np.cumsum(extra) * (total - count) / extra.sum())
    return dataclasses.replace(proposal, shares=(np.diff(ends, prepend=0) + 1) / total)
