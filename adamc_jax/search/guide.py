"""What the search draws from while it learns: its fits, wider copies, and any hints."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..proposals.base import EVENING, Proposal
from ..proposals.warped import Axes, Component, Warped
from .explore.modes import Mode
from .nets import sobol_normals, sobol_uniforms
from .sample import Sample
from .weighted import Floats, log_normal, log_sum

WIDER, OTHERS, DEFENCE = 0.25, 0.25, 0.125
"""The shares of the leader's wider copy, of its rivals and the modes, and of the defence. The
leader has the rest. An event's defence is doubled: it can hit regions that no level led to."""


class Guide(NamedTuple):
    parts: list[Proposal]
    counts: list[int]
    """Of the points from each part, and last from the defence."""
    spread: float

    def draw(self, rng: np.random.Generator) -> Floats:
        dim, counts = self.parts[0].dim, self.counts
        drawn = [
            part.draw(sobol_uniforms(dim + 1, count, rng))[0]
            for part, count in zip(self.parts, counts, strict=False)
        ]
        return np.hstack([*drawn, self.spread * sobol_normals(dim, counts[-1], rng)])

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        """The guide's own, and each part's."""
        logs = np.array([*(part.log_density(z) for part in self.parts), log_normal(z, self.spread)])
        return log_sum(logs + np.log(np.divide(self.counts, sum(self.counts)))[:, None]), logs[:-1]


def make_guide(
    leader: Proposal, others: Sequence[Proposal], sample: Sample, size: int, event: bool
) -> Guide:
    """Its parts are the leader, the others in order, and the wider copy."""
    counts = [max(int(size * OTHERS / len(others)), 1) for _ in others]
    spread = defensive_spread(sample)
    futile = event and not can_hit(sample, spread, size)
    counts += [int(size * WIDER), 1 if futile else int(size * DEFENCE * (1 + event))]
    return Guide([leader, *others, leader.wider()], [size - sum(counts), *counts], spread)


def at_modes(modes: Sequence[Mode]) -> Proposal:
    """Light modes get more than their share, so that their mass is measured."""
    log_mass = np.array([mode.log_mass for mode in modes])
    shares = np.exp(EVENING * (log_mass - log_mass.max()))
    components = tuple(Component(mode.mean, mode.frame) for mode in modes)
    nothing, axes = np.zeros(0), Axes.original(len(modes[0].mean))
    return Warped(shares / shares.sum(), components, axes, nothing, nothing)


def defensive_spread(sample: Sample) -> float:
    """The defence reaches as far from the origin as the target does."""
    z = sample.points.z
    return math.sqrt(max(np.einsum("ij,ij->j", z, z) @ sample.weight / len(z), 1))


def can_hit(sample: Sample, spread: float, draws: int) -> bool:
    """Whether so many of the defence's draws would meet a region like the known ones."""
    log_ratio = np.minimum(log_normal(sample.points.z, spread) - sample.log_density, 0)
    return math.isnan(sample.log_mass) or draws * (sample.weight @ np.exp(log_ratio)) > 1
