"""Independent warps on the original axes."""

import numpy as np

from ...proposals.warped import Axes, Warped
from .base import Ground, Kind

MISALIGNED = 2.0
"""In nats. No warps make up for leaving out a Gaussian's correlations, if worth this much."""


class Product(Kind):
    name, is_flexible = "product", False

    def fit(self, ground: Ground) -> Warped:
        axes = Axes.original(ground.room.dim)
        return ground.proposal([ground.moments(axes, np.inf).on_principal_axes()], [1], axes)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        correlated = np.linalg.slogdet(ground.gaussian.covariance)[1] / 2
        return (
            ground.is_gaussian and proposal.components[0].log_determinant - correlated > MISALIGNED
        )
