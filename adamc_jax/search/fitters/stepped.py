"""A mixture of products of categorical distributions, on bins of each input.

It suits an event at which inputs cross thresholds of their own: a network's cut sets, a system in
parallel, or a queue. Chan, Papaioannou and Straub (2023) fit such mixtures to discrete inputs.
"""

import dataclasses

import numpy as np

from ...proposals.products import CategoricalMixture, nominal_chances
from ...proposals.theta import BLOCK, Capacity
from ..constants import CATEGORICAL, HLRF, MODES
from ..density.categorical import BinnedPoints, place_edges, snapped
from ..density.mixture_weights import lower_variance
from ..numerics import log_normal, log_sum
from .base import Fit, FitData, Fitter


class Stepped(Fitter):
    name, is_mixture, fits_particles = "stepped", True, True
    needs = "over 10 inputs, an event or a tail, and a budget far above the inputs"

    def fits_into(self, capacity: Capacity) -> bool:
        return capacity.bins > 0

    def fit(
        self, data: FitData, memory: CategoricalMixture | None, rng: np.random.Generator
    ) -> Fit:
        """EM starts from the last fit's responsibilities, on new bins."""
        sample = data.sample.thinned(data.batch)
        z, weight = sample.points.z, sample.weight
        logs = memory.component_logs(z) if memory else np.zeros((1, len(weight)))
        own = np.exp(logs - log_sum(logs)) * weight
        edges = place_edges(z, own, sample.ess, data.capacity.bins - 1)
        corners = data.modes.design.corners.z
        thresholds = np.unique(corners[np.abs(corners) > HLRF.inactive])
        # HL-RF takes its tangent half a tolerance inside the event. With a curvature of up to two,
        # the threshold is then too far out by up to that distance squared.
        edges = snapped(edges, thresholds - np.sign(thresholds) * (HLRF.tolerance / 2) ** 2)
        binned = BinnedPoints(z, weight, sample.weight_variance, edges)
        log_nominal = binned.seen @ np.tile(np.log(binned.nominal), len(z))
        log_target = sample.log_density - log_normal(z) + log_nominal
        fit = binned.grown(binned.em(logs, 2), log_target, CATEGORICAL.births, rng)
        fit = binned.pruned(fit, BLOCK - 1)  # One is kept for the corners.
        mixture = CategoricalMixture(fit.mass / fit.mass.sum(), edges, fit.chances)
        shares = lower_variance(mixture.shares, mixture.component_logs(z), sample)
        mixture = _with_corners(dataclasses.replace(mixture, shares=shares), data)
        return Fit(mixture, memory=mixture)


def _with_corners(mixture: CategoricalMixture, data: FitData) -> CategoricalMixture:
    """And a component at each uncovered design point whose faces each belong to one input.

    If there are too many, the lightest share one. If they are alike and each has one face, as when
    any one term can make a heavy-tailed sum large, that costs them a factor of e in their draws.
    Corners with more faces lose more, and so do far lighter ones.
    """
    log_mass = data.modes.design.total_unless_known(data.sample.log_mass)
    design = data.modes.uncovered_design_points(mixture, log_mass, -np.inf).corners
    room = BLOCK - len(mixture.shares)
    design = design.take(np.argsort(-design.log_mass))
    z, edges, slack = design.z.T[:, :, None], mixture.edges, CATEGORICAL.corner_slack
    nominal = nominal_chances(edges)
    ahead = np.arange(len(nominal)) - np.searchsorted(edges, z + HLRF.inactive * np.sign(z))
    beyond = nominal * ((np.abs(z) <= HLRF.inactive) | (ahead * z >= 0))
    beyond /= beyond.sum(2, keepdims=True)
    # A component can cover the design point itself, and few of the corner's other points. So each
    # is judged by its mean log ratio over the corner.
    logs = np.einsum("cib,kib->kc", beyond, np.log(mixture.chances / nominal))
    log_cover = log_sum(logs + np.log(mixture.shares)[:, None])
    is_uncovered = -log_mass - log_cover > MODES.uncovered
    chances = (1 - slack) * beyond[is_uncovered] + slack * nominal
    mass = np.exp(design.log_mass[is_uncovered])
    if len(mass) > room:
        shared = np.average(chances[room - 1 :], 0, mass[room - 1 :])
        chances = np.concatenate([chances[: room - 1], shared[None]])
        mass = np.append(mass[: room - 1], mass[room - 1 :].sum())
    shares = np.append(mixture.shares, mass / max(mass.sum(), 1))
    return CategoricalMixture(
        shares / shares.sum(), edges, np.concatenate([mixture.chances, chances])
    )
