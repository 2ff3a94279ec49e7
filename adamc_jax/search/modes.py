"""The modes and design points that have been found, so that no proposal can lose one unnoticed."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..proposals.base import Proposal
from ..proposals.transport import Component, TransportMixture
from ..results.diagnostics import LARGEST_MISS, WEIGHT_OCTAVES
from .constants import MODES, WEIGHTS
from .design_points import DesignPoints
from .explore.laplace import Mode
from .numerics import Floats, log_normal
from .sample import shares_above


class KnownModes(NamedTuple):
    """Below, `log_mass` is the log of the target's integral. A proposal does not cover a point at
    which log(normalised target / proposal) is over `by`."""

    modes: tuple[Mode, ...]
    """An integrand's, in the order in which they were found."""
    design: DesignPoints
    """An event's, likewise."""

    @classmethod
    def none(cls, dim: int) -> "KnownModes":
        return cls((), DesignPoints.none(dim))

    def suggest_several_regions(self, proposal: Proposal, log_mass: float) -> bool:
        several = max(len(self.modes), self.design.size) > 1
        return several or bool(self.uncovered_modes(proposal, log_mass))

    def uncovered_modes(
        self, proposal: Proposal, log_mass: float, by: float = MODES.uncovered, first: int = 0
    ) -> list[Mode]:
        """Among those from the `first` on, with the heaviest leading."""
        modes = [mode for mode in self.modes[first:] if mode.log_mass > log_mass + MODES.negligible]
        if not modes:
            return []
        z, heights = _peaks(modes)
        log_ratios = heights - log_mass - proposal.log_density(z)
        found = [mode for mode, x in zip(modes, log_ratios, strict=True) if x > by]
        return sorted(found, key=lambda mode: -mode.log_mass)

    def uncovered_design_points(
        self, proposal: Proposal, log_mass: float, by: float = MODES.uncovered, first: int = 0
    ) -> DesignPoints:
        """Among those from the `first` on. Their masses are shares of the whole."""
        design = self.design.take(np.arange(first, self.design.size))
        log_mass = self.design.total_unless_known(log_mass)
        design = design._replace(log_mass=np.minimum(design.log_mass - log_mass, 0))
        design = design.take(design.log_mass > MODES.negligible_design_point)
        # A proposal may well end at the boundary itself, so look a little inside.
        inside = design.z * (1 + np.maximum(design.faces, 1) / ((design.z**2).sum(0) + 1))
        return design.take(log_normal(inside) - log_mass - proposal.log_density(inside) > by)

    def variance_from_lost(self, proposal: Proposal, log_mass: float) -> float:
        """What the confirmed design points that it has lost add to its weights' relative variance,
        at the capped ratio that `Sample.variance` would give them. Where there are many light ones,
        a sample has too few points in them to show that."""
        sure = self._replace(design=self.design.take(self.design.faces > 0))
        every = sure.uncovered_design_points(proposal, log_mass, -math.inf)
        lost = sure.uncovered_design_points(proposal, log_mass, WEIGHTS.largest_log_ratio)
        share = np.exp(lost.log_mass).sum() / max(np.exp(every.log_mass).sum(), 1)
        return share * math.exp(WEIGHTS.largest_log_ratio)

    def covering(self, proposal: Proposal, log_mass: float, most: int) -> Proposal:
        """With a Gaussian at each mode that it does not cover, up to `most` components."""
        if not isinstance(proposal, TransportMixture):
            return proposal
        modes = self.uncovered_modes(proposal, log_mass)[: max(most - len(proposal.components), 0)]
        undo = proposal.axes.undo
        added = [Component(undo(mode.mean), undo(mode.frame)) for mode in modes]
        shares = np.append(proposal.shares, shares_of(modes, log_mass))
        components = (*proposal.components, *added)
        return dataclasses.replace(proposal, components=components, shares=shares / shares.sum())

    def mass_by_weight(self, proposal: Proposal, log_mass: float) -> Floats:
        """Particles cannot see a mode that is too narrow to land on, but its own mass is known."""
        if not self.modes:
            return np.full(WEIGHT_OCTAVES, self._share_in_missed_corners(proposal, log_mass))
        z, heights = _peaks(self.modes)
        log_ratios = heights - log_mass - proposal.defended_log_density(z)
        return np.minimum(shares_above(log_ratios, shares_of(self.modes, log_mass)), 1)

    def has_elusive_corner(self, log_mass: float) -> bool:
        """Whether one that matters was found only once. By Good and Turing, as much mass again may
        lie in corners that were never found, and a steep margin hides those from the particles."""
        corners = self.design.corners
        once = corners.log_mass[(corners.visits == 1) & (corners.faces > 1)]
        return bool((once > log_mass + math.log(LARGEST_MISS)).any())

    def _share_in_missed_corners(self, proposal: Proposal, log_mass: float) -> float:
        """The uncovered ones, and by Good and Turing one unknown for each that was found once."""
        corners = self.design.corners
        once = corners.log_mass[(corners.visits == 1) & (corners.faces > 1)] - log_mass
        uncovered = self.uncovered_design_points(proposal, log_mass, 2 * MODES.uncovered).corners
        shares = np.exp(np.append(once, uncovered.log_mass[uncovered.faces > 1]))
        # Heavier ones are left to the particles and the draws, which can see them.
        return shares[shares < LARGEST_MISS / 10].sum()


def shares_of(modes: Sequence[Mode], log_mass: float) -> Floats:
    return np.exp(np.minimum([mode.log_mass - log_mass for mode in modes], 0))


def _peaks(modes: Sequence[Mode]) -> tuple[Floats, Floats]:
    return np.array([mode.mean for mode in modes]).T, np.array([mode.log_height for mode in modes])
