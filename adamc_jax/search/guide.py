"""What the search draws from while it learns: its fits, wider copies, and any hints."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..families.warps import EDGE
from .explore.modes import Mode
from .fit.warps import flattened
from .nets import sobol_uniforms
from .proposal import Axes, Component, Proposal
from .sample import Sample
from .weighted import Floats, log_normal, log_sum

WIDER, OTHERS, DEFENCE = 0.25, 0.25, 0.125
"""The shares of the leader's wider copy, of its rivals and the modes, and of the defence. The
leader has the rest. An event's defence is doubled: it can hit regions that no level led to."""
WIDEST = 1 / 3
"""The smallest power to which a wider copy raises an axis's density."""
EVENING = 0.25
"""The power of their masses by which parts share a guide's points, so light ones are measured."""


class Guide(NamedTuple):
    parts: list[Proposal]
    counts: list[int]
    """Of the points from each part, and last from the defence."""
    spread: float

    def draw(self, rng: np.random.Generator) -> Floats:
        nominal = Proposal.nominal(len(self.parts[0].axes.left), 0)
        drawn = [
            part.draw(sobol_uniforms(len(part.axes.left) + 1, count, rng))[0]
            for part, count in zip([*self.parts, nominal], self.counts, strict=True)
        ]
        return np.hstack([*drawn[:-1], self.spread * drawn[-1]])

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        """The guide's own, and each part's."""
        logs = np.array([*(part.log_density(z) for part in self.parts), log_normal(z, self.spread)])
        return log_sum(logs + np.log(np.divide(self.counts, sum(self.counts)))[:, None]), logs[:-1]


def make_guide(
    leader: Proposal, others: Sequence[Proposal], spread: float, size: int, event: bool
) -> Guide:
    """Its parts are the leader, the others in order, and the wider copy."""
    counts = [max(int(size * OTHERS / len(others)), 1) for _ in others]
    counts += [int(size * WIDER), int(size * DEFENCE * (1 + event))]
    return Guide([leader, *others, wider(leader)], [size - sum(counts), *counts], spread)


def wider(proposal: Proposal) -> Proposal:
    """Light components get more than their share too."""
    components, shares = tuple(map(_wider, proposal.components)), proposal.shares**EVENING
    return dataclasses.replace(proposal, components=components, shares=shares / shares.sum())


def _wider(component: Component) -> Component:
    """By as much as leaves a fair share of the points useful, and more along a funnel's axis."""
    dim, warps = len(component.mean), component.warps
    power = np.full(dim, 1 / (1 + 2 / math.sqrt(dim)))
    for parent, children in collections.Counter(bend.parent for bend in component.bends).items():
        axis = np.flatnonzero(component.frame[parent])[-1]
        power[axis] = min(power[axis], max(2 / (1 + children), WIDEST))
    stretch = power**-0.5
    if len(warps.axes):
        # A tail that the points have shown to be heavy may go on further.
        ends = np.abs(warps.knots[:, [0, -1]]).max(1, keepdims=True)
        beyond = warps.knots - np.clip(warps.knots, -EDGE / 2, EDGE / 2)
        warps = warps._replace(knots=warps.knots + beyond * (ends > 1.01 * EDGE))
        stretch[warps.axes], warps = 1, flattened(warps, power[warps.axes])
    return dataclasses.replace(component, frame=component.frame * stretch, warps=warps)


def at_modes(modes: Sequence[Mode]) -> Proposal:
    """Light modes get more than their share, so that their mass is measured."""
    log_mass = np.array([mode.log_mass for mode in modes])
    shares = np.exp(EVENING * (log_mass - log_mass.max()))
    components = tuple(Component(mode.mean, mode.frame) for mode in modes)
    nothing, axes = np.zeros(0), Axes.original(len(modes[0].mean))
    return Proposal(components, shares / shares.sum(), axes, nothing, nothing)


def defensive_spread(sample: Sample) -> float:
    """The defence reaches as far from the origin as the target does."""
    z = sample.points.z
    return math.sqrt(max(np.einsum("ij,ij->j", z, z) @ sample.weight / len(z), 1))
