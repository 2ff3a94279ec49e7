"""A mixture of stepped products, for an event at which inputs cross thresholds of their own: a
network's cuts, a system in parallel, or a queue."""

import dataclasses

import numpy as np

from ...proposals.products import Steps, nominal_chances
from ...proposals.theta import BLOCK, Room
from ..explore.descend import ASIDE
from ..fit.shares import lower_variance
from ..fit.steps import Patterns, place_edges, snapped
from ..weighted import log_normal, log_sum
from .base import Ground, Kind

BIRTHS = 8
"""New components that each fit tries."""
SLACK = 0.02
"""The chance that an input at a corner ignores it, so that the draws can put the corner right."""


class Stepped(Kind):
    name, several, first = "stepped", True, True

    def __init__(self) -> None:
        self._latest: Steps | None = None

    @staticmethod
    def has_room(room: Room) -> bool:
        return room.bins > 0

    def fit(self, ground: Ground) -> Steps:
        sample = ground.sample.thinned(ground.batch)
        z, weight = sample.points.z, sample.weight
        logs = self._latest.component_logs(z) if self._latest else np.zeros((1, len(weight)))
        own = np.exp(logs - log_sum(logs)) * weight
        edges = place_edges(z, own, sample.ess, ground.room.bins - 1)
        corners = ground.atlas.design.corners.z
        edges = snapped(edges, np.unique(corners[np.abs(corners) > ASIDE]))
        patterns = Patterns(z, weight, sample.noise, edges)
        log_target = (
            sample.log_density
            - log_normal(z)
            + patterns.seen @ np.tile(np.log(patterns.nominal), len(z))
        )
        fit = patterns.em(logs, 2)
        fit = patterns.pruned(patterns.grown(fit, log_target, BIRTHS, ground.rng), BLOCK)
        steps = Steps(fit.mass / fit.mass.sum(), edges, fit.chances)
        shares = lower_variance(steps.shares, steps.component_logs(z), sample)
        self._latest = _with_corners(dataclasses.replace(steps, shares=shares), ground)
        return self._latest


def _with_corners(steps: Steps, ground: Ground) -> Steps:
    """And a component at each neglected design point whose faces each belong to one input."""
    design = ground.atlas.neglected(steps, ground.sample.log_mass).corners
    design = design.take(np.argsort(-design.log_mass)[: BLOCK - len(steps.shares)])
    z, nominal = design.z.T[:, :, None], nominal_chances(steps.edges)
    ahead = np.arange(len(nominal)) - np.searchsorted(steps.edges, z + ASIDE * np.sign(z))
    beyond = nominal * ((np.abs(z) <= ASIDE) | (ahead * z >= 0))
    chances = (1 - SLACK) * beyond / beyond.sum(2, keepdims=True) + SLACK * nominal
    mass = np.exp(design.log_mass)
    shares = np.append(steps.shares, mass / max(mass.sum(), 1))
    return Steps(shares / shares.sum(), steps.edges, np.concatenate([steps.chances, chances]))
