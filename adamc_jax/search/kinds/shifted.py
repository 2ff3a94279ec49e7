"""A Gaussian that is nowhere narrower than the nominal one, so its weights stay smooth."""

import numpy as np

from ...proposals.warped import Component, Warped
from .base import Ground, Kind

WASTE = 2.0
"""In nats. If the target's volume is smaller than this proposal's by more, too few points hit."""


class Shifted(Kind):
    name, learns, is_flexible = "shifted", False, False

    def applies(self, ground: Ground) -> bool:
        return not ground.target.edged

    def fit(self, ground: Ground) -> Warped:
        fitted = ground.gaussian.on_principal_axes()
        scale = np.sqrt((fitted.frame**2).sum(0))
        component = Component(fitted.mean, fitted.frame / np.minimum(scale, 1))
        return ground.proposal([component], [1], ground.axes)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        fitted = np.linalg.slogdet(ground.gaussian.covariance)[1] / 2
        return proposal.components[0].log_determinant - fitted > WASTE
