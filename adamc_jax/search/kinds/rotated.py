"""Independent warps on the principal axes of one Gaussian."""

from ...proposals.warped import Warped
from .base import Ground, Kind


class Rotated(Kind):
    name, is_flexible = "rotated", False

    def fit(self, ground: Ground) -> Warped:
        return ground.proposal([ground.gaussian.on_principal_axes()], [1], ground.axes)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        return proposal.is_aligned
