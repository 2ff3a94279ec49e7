"""Independent warps on the original axes."""

import numpy as np

from ..proposal import Axes, Proposal
from .base import Ground, Kind


class Product(Kind):
    name = "product"

    def fit(self, ground: Ground) -> Proposal:
        axes = Axes.original(ground.room.dim)
        return ground.proposal([ground.moments(axes, np.inf).on_principal_axes()], [1], axes)
