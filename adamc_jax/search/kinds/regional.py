"""One triangular component for each separate region, for a few modes that are not Gaussian."""

import numpy as np

from ...proposals.warped import Warped
from ..atlas import FEW
from .base import Ground, Kind
from .triangular import Triangular

NEAR = 0.01
"""A region leaves out the points of which it has a smaller share."""


class Regional(Triangular):
    name, several = "regional", True

    def applies(self, ground: Ground) -> bool:
        return 1 < len(self._regions(ground)) <= min(ground.room.components, FEW)

    def fit(self, ground: Ground) -> Warped:
        if not self.applies(ground):
            return super().fit(ground)
        axes, regions = self._axes(ground), self._regions(ground)
        masses, most = regions @ ground.sample.weight, ground.room.bends // (2 * len(regions))
        components = [
            self._fit_one(ground, ground.sample.reweighted(share * (share > NEAR)), axes, most)
            for share in regions
        ]
        return ground.proposal(components, masses, axes)

    def supersedes(self, other: Kind, ground: Ground) -> bool:
        return type(other) is Triangular and self.applies(ground)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        return len(proposal.components) == 1

    def _regions(self, ground: Ground) -> np.ndarray:
        """Those with enough points to fit."""
        regions, sample = ground.regions, ground.sample
        ess = (regions @ sample.weight) ** 2 / (regions**2 @ sample.noise)
        return regions[(ess > 4) & ((regions > NEAR).sum(1) > ground.room.lead + 4)]
