"""No adaptation. It always competes, so that adapting never loses to it by much."""

import numpy as np

from ...proposals.warped import Warped
from ..weighted import log_normal
from .base import Ground, Kind

FEWEST_HITS = 16
"""In effective points. A lap that expects fewer might miss the mass, and look flawless."""


class Nominal(Kind):
    name, learns, is_flexible = "nominal", False, False

    def fit(self, ground: Ground) -> Warped:
        return Warped.nominal(ground.room.dim, ground.room.lead)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        sample = ground.sample
        ratio = np.exp(np.minimum(sample.log_density - log_normal(sample.points.z), 50))
        return not sample.weight @ ratio < ground.batch / FEWEST_HITS
