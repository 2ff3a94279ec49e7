"""The peaks and design points that have been found. No proposal can lose one unnoticed."""

import dataclasses
import math

import numpy as np

from ..proposals.base import Proposal
from ..proposals.warped import Component, Warped
from ..results.diagnostics import LARGEST_MISS, WEIGHT_OCTAVES
from .explore.descend import DesignPoints
from .explore.modes import Mode, distinct, measure
from .explore.party import Party
from .sample import shares_above
from .target import Asking, Target
from .weighted import Floats, log_normal, log_sum

UNDERRATED = math.log(20)
"""A peak that stands this far above a proposal is not covered by it."""
NEGLIGIBLE = math.log(1e-7)
"""A peak with a smaller share of the mass is below any error that a search can reach."""
FAINT = math.log(1e-5)
"""The same for a design point, since an event's edge allows fewer digits."""
FEW = 8
"""So many peaks are all measured, and can each have a component shaped to its own region."""


class Atlas:
    def __init__(self, dim: int) -> None:
        self.modes: list[Mode] = []
        self.design = DesignPoints.none(dim)

    def adds_to(self, proposal: Proposal, log_mass: float) -> bool:
        """Whether it holds several peaks or design points, or a peak that is not covered."""
        return max(len(self.modes), self.design.size) > 1 or bool(
            self.uncovered(proposal, log_mass)
        )

    def neglected(
        self, proposal: Proposal, log_mass: float, by: float = UNDERRATED, first: int = 0
    ) -> DesignPoints:
        """The design points that are not covered, from the `first` on. Their masses are shares."""
        design = self.design.take(np.arange(first, self.design.size))
        if math.isnan(log_mass):
            log_mass = log_sum(np.append(self.design.log_mass, -np.inf))
        design = design._replace(log_mass=np.minimum(design.log_mass - log_mass, 0))
        design = design.take(design.log_mass > FAINT)
        # A proposal may well end at the edge itself.
        inside = design.z * (1 + np.maximum(design.faces, 1) / ((design.z**2).sum(0) + 1))
        return design.take(log_normal(inside) - log_mass - proposal.log_density(inside) > by)

    def chart(
        self, target: Target, party: Party, proposal: Proposal, log_mass: float, allowance: int
    ) -> Asking[None]:
        """Add the party's peaks: all of them if they are few, or else those not yet covered."""
        # A top's score bounds the mass around it.
        tops = party.tops.take(party.tops.score > log_mass + NEGLIGIBLE)
        self.design = self.design.joined(party.design)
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
        if not isinstance(proposal, Warped):
            return proposal
        modes = self.uncovered(proposal, log_mass)[: max(most - len(proposal.components), 0)]
        undo = proposal.axes.undo
        added = [Component(undo(mode.mean), undo(mode.frame)) for mode in modes]
        shares = np.append(proposal.shares, shares_of(modes, log_mass))
        components = (*proposal.components, *added)
        return dataclasses.replace(proposal, components=components, shares=shares / shares.sum())

    def mass_by_weight(self, proposal: Proposal, log_mass: float) -> Floats:
        """Particles cannot see a peak that is too narrow to land on, but its own mass is known."""
        if not self.modes:
            return np.full(WEIGHT_OCTAVES, self._corners_missed(proposal, log_mass))
        z, heights = _tops(self.modes)
        excess = heights - log_mass - proposal.defended_log_density(z)
        return np.minimum(shares_above(excess, shares_of(self.modes, log_mass)), 1)

    def _corners_missed(self, proposal: Proposal, log_mass: float) -> float:
        """The neglected ones, and by Good and Turing one unknown for each that was found once."""
        corners = self.design.corners
        once = corners.log_mass[(corners.visits == 1) & (corners.faces > 1)] - log_mass
        neglected = self.neglected(proposal, log_mass, 2 * UNDERRATED).corners
        shares = np.exp(np.append(once, neglected.log_mass[neglected.faces > 1]))
        # Heavier ones are left to the particles and the draws, which can see them.
        return shares[shares < LARGEST_MISS / 10].sum()


def shares_of(modes: list[Mode], log_mass: float) -> Floats:
    return np.exp(np.minimum([mode.log_mass - log_mass for mode in modes], 0))


def _tops(modes: list[Mode]) -> tuple[Floats, Floats]:
    return np.array([mode.mean for mode in modes]).T, np.array([mode.log_height for mode in modes])
