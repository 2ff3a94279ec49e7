"""The peaks that have been found. Once one is here, no proposal can lose it unnoticed."""

import dataclasses
import math

import numpy as np

from .explore.modes import Mode, distinct, measure
from .explore.party import Party
from .proposal import Component, Proposal
from .sample import shares_above
from .target import Asking, Target
from .weighted import Floats

UNDERRATED = math.log(20)
"""A peak that stands this far above a proposal is not covered by it."""
NEGLIGIBLE = math.log(1e-7)
"""A peak with a smaller share of the mass is below any error that a search can reach."""
FEW = 8
"""So many peaks are all measured, and can each have a component shaped to its own region."""


class Atlas:
    def __init__(self) -> None:
        self.modes: list[Mode] = []

    def chart(
        self, target: Target, party: Party, proposal: Proposal, log_mass: float, allowance: int
    ) -> Asking[None]:
        """Add the party's peaks: all of them if they are few, or else those not yet covered."""
        # A top's score bounds the mass around it.
        tops = party.tops.take(party.tops.score > log_mass + NEGLIGIBLE)
        if not tops.size:
            return
        tops = distinct(target, tops, party.move.metric.frame)
        if not 1 < tops.size <= FEW:
            excess = target.log_density(tops) - log_mass - proposal.log_density(tops.z)
            tops = tops.take(excess > UNDERRATED)
        self.modes += yield from measure(
            target, tops, party.move.metric.frame, self.modes, allowance
        )

    def uncovered(
        self, proposal: Proposal, log_mass: float, by: float = UNDERRATED, first: int = 0
    ) -> list[Mode]:
        """Among the modes from the `first` on, and with the heaviest leading."""
        modes = [mode for mode in self.modes[first:] if mode.log_mass > log_mass + NEGLIGIBLE]
        if not modes:
            return []
        z, heights = _tops(modes)
        excess = heights - log_mass - proposal.log_density(z)
        found = [mode for mode, x in zip(modes, excess, strict=True) if x > by]
        return sorted(found, key=lambda mode: -mode.log_mass)

    def covering(self, proposal: Proposal, log_mass: float, most: int) -> Proposal:
        """With a Gaussian at each mode that it does not cover, up to `most` components."""
        modes = self.uncovered(proposal, log_mass)[: max(most - len(proposal.components), 0)]
        undo = proposal.axes.undo
        added = [Component(undo(mode.mean), undo(mode.frame)) for mode in modes]
        shares = np.append(proposal.shares, shares_of(modes, log_mass))
        components = (*proposal.components, *added)
        return dataclasses.replace(proposal, components=components, shares=shares / shares.sum())

    def mass_by_weight(self, proposal: Proposal, log_mass: float) -> Floats:
        """Particles cannot see a peak that is too narrow to land on, but its own mass is known."""
        if not self.modes:
            return shares_above(np.zeros(0), np.zeros(0))
        z, heights = _tops(self.modes)
        excess = heights - log_mass - proposal.defended_log_density(z)
        return np.minimum(shares_above(excess, shares_of(self.modes, log_mass)), 1)


def shares_of(modes: list[Mode], log_mass: float) -> Floats:
    return np.exp(np.minimum([mode.log_mass - log_mass for mode in modes], 0))


def _tops(modes: list[Mode]) -> tuple[Floats, Floats]:
    return np.array([mode.mean for mode in modes]).T, np.array([mode.log_height for mode in modes])
