"""Independent warps on the principal axes of one Gaussian."""

import numpy as np

from ...proposals.warped import Warped
from .base import Ground, Kind


class Rotated(Kind):
    name = "rotated"

    def fit(self, ground: Ground) -> Warped:
        return ground.proposal([ground.gaussian.on_principal_axes()], [1], ground.axes)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        aligned = np.count_nonzero(proposal.components[0].frame) == proposal.lead
        return aligned and not ground.axes.left.size
