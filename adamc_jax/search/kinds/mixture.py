"""Several Gaussians, each with warps on its own principal axes."""

from ...proposals.warped import Warped
from ..fit.gaussian import Gaussian, sharpen
from ..weighted import columns
from .base import Ground, Kind


class Mixture(Kind):
    name, several, first = "mixture", True, True

    def fit(self, ground: Ground) -> Warped:
        fit, thin = ground.mixture, ground.thin
        mass, means, covariances = fit.clusters
        gaussians = list(map(Gaussian, means, covariances, fit.parameters))
        if len(mass) == 1:
            gaussians = [ground.gaussian]
        elif (gradient := ground.gradient(thin, ground.axes)) is not None:
            x = ground.cloud(thin, ground.axes).x
            for k, own in enumerate(fit.shares * thin.weight):
                near = own > 1e-9 * own.max()
                weight = own[near] / own[near].sum()
                gaussians[k] = sharpen(
                    gaussians[k], columns(x, near), columns(gradient, near), weight, fit.ess[k]
                )
        return ground.proposal([g.on_principal_axes() for g in gaussians], mass, ground.axes)

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        return len(proposal.components) == 1
