"""Weighted points that stand for the target.

Draws from a proposal measure the mass well, but only where the proposal reaches. Particles go
wherever the mass is, but share it out badly. Bridge sampling (Meng and Wong, 1996) pools the two by
counting the particles as draws from the target itself, so each serves where the other fails.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..results.diagnostics import WEIGHT_OCTAVES
from .target import Points, Target, join
from .weighted import TINY, Floats, log_normal, log_sum, normalised, resample

LOST = 50.0
"""In nats. A point that a proposal underrates by this much is missed, and no more can be said."""
LARGEST_LOG_RATIO = 8.0
"""A region that is underrated by more is simply not drawn, and costs no more variance than that."""
NOISY = 0.5
"""What comes off the noisier of two estimates of a variance, so that it counts only when large."""


class Sample(NamedTuple):
    points: Points
    weight: Floats
    """They sum to one."""
    log_density: Floats
    """The normalised target."""
    log_measure: Floats
    """The volume that each point stands for."""
    noise: Floats
    """The sum of this over some points is the variance of their weight. It is weight² for
    independent points, and more for particles, which are related."""
    log_mass: float
    """The target's integral."""

    @property
    def ess(self) -> float:
        return 1 / self.noise.sum()

    @property
    def log_chance(self) -> Floats:
        """Of each point's volume, under the nominal density."""
        return self.log_measure + log_normal(self.points.z)

    def take(self, index: Floats) -> "Sample":
        weight, log_density, log_measure, noise = (field[index] for field in self[1:-1])
        return Sample(
            self.points.take(index), weight, log_density, log_measure, noise, self.log_mass
        )

    def reweighted(self, factor: Floats) -> "Sample":
        """For fits that use only the weights."""
        factor = factor / (factor @ self.weight)
        return self._replace(weight=self.weight * factor, noise=self.noise * factor**2)

    def thinned(self, count: int) -> "Sample":
        """At most `count` of the points that have weight. Light regions stay in view, because the
        chance of being kept goes by the root of the weight."""
        chance = np.sqrt(self.weight)
        index, copies = np.unique(resample(chance, count), return_counts=True)
        kept, weight = self.take(index), chance[index] * copies
        weight /= weight.sum()
        return kept._replace(
            weight=weight, noise=weight * np.maximum(weight, kept.noise / kept.weight)
        )

    def divergence(self, log_q: Floats) -> float:
        """In nats, from the target to a proposal with this log density.

        It is Kullback and Leibler's, or half of Rényi's of order two. They agree for lognormal
        weights, but the second sees a heavy tail and the first still works when the fit is poor.
        """
        live = self.weight > 0
        ratio = np.exp(np.minimum((self.log_density - log_q)[live], LARGEST_LOG_RATIO))
        return max(self.relative_entropy(log_q), math.log(self.weight[live] @ ratio + TINY) / 2)

    def relative_entropy(self, log_q: Floats) -> float:
        live = self.weight > 0
        return self.weight[live] @ np.minimum((self.log_density - log_q)[live], LOST)

    def as_drawn_from(self, log_q: Floats) -> tuple[Floats, Floats]:
        """Each point's mass under a proposal, and the ratio of the target to it."""
        log_ratio = np.where(self.weight > 0, self.log_density - log_q, -np.inf)
        # Where the ratio is capped, the target's mass is kept. No one point may rule the rest.
        capped = log_ratio > LARGEST_LOG_RATIO
        log_mass = np.where(capped, self.log_density - LARGEST_LOG_RATIO, log_q) + self.log_measure
        mass = np.minimum(np.exp(log_mass), len(log_q) ** -0.5)
        return mass, np.exp(np.minimum(log_ratio, LARGEST_LOG_RATIO))

    def variance(self, log_q: Floats) -> float:
        """Of a proposal's weights, over their mean squared.

        As a mean of (ratio - 1)² its noise vanishes with the misfit. As a mean of the ratio under
        the target it is noisier, but still works if the proposal's own region has no points.
        """
        mass, ratio = self.as_drawn_from(log_q)
        return max(mass @ (ratio - 1) ** 2, self.weight @ ratio - 1 - NOISY)

    def mass_by_weight(self, target: Target, log_q: Floats) -> Floats:
        return shares_by_part(target, self.points, self.log_density - log_q, self.weight)

    def standing_for(self, target: Target) -> "Sample":
        """The same points, weighted for another target."""
        log_target = target.log_density(self.points)
        log_mass = log_sum(log_target + self.log_measure)
        weight = normalised(log_target + self.log_measure)
        noise = weight**2 * np.maximum(self.noise / (self.weight**2 + TINY), 1)
        return Sample(self.points, weight, log_target - log_mass, self.log_measure, noise, log_mass)


def shares_above(log_ratio: Floats, share: Floats) -> Floats:
    """For j = 0, 1, ...: the sum of `share` where the ratio is over 2**j."""
    return (log_ratio > np.arange(WEIGHT_OCTAVES)[:, None] * math.log(2)) @ share


def shares_by_part(target: Target, points: Points, log_ratio: Floats, share: Floats) -> Floats:
    """`shares_above`, with a row for each part of the target."""
    return np.array([shares_above(*part) for part in target.parts(points.score, log_ratio, share)])


def of_particles(target: Target, particles: Points, worth: float) -> Sample:
    """Particles alone, worth so many independent points. They cannot tell the mass."""
    weight = np.full(particles.size, 1 / particles.size)
    # With the mass unknown, the density is taken to be far above any proposal's.
    logs = target.log_density(particles)
    logs = np.where(logs > -np.inf, logs - logs[logs > -np.inf].min(initial=0), 0) + 1e4
    return Sample(particles, weight, logs, np.log(weight) - logs, weight / worth, math.nan)


def bridge(target: Target, drawn: Points, particles: Points, log_q: Floats, worth: float) -> Sample:
    """`log_q` is the density that gave `drawn`, at those points and then at the particles."""
    points, count = join([drawn, particles]), drawn.size
    log_target = target.log_density(points)
    votes = np.concatenate([np.ones(count), np.full(particles.size, worth / particles.size)])
    log_odds = log_target - log_q + math.log(worth / count)

    # The mass is that at which the weights sum to one.
    live = log_odds > -np.inf
    known = log_odds[count:][np.isfinite(log_odds[count:])]
    low, high = (
        (known.min() if len(known) else 0) - LOST,
        log_odds[np.isfinite(log_odds)].max(initial=0) + LOST,
    )
    while high - low > 1e-4 + 1e-14 * abs(low):
        middle = (low + high) / 2
        heavy = votes[live] @ expit(log_odds[live] - middle) > worth
        low, high = (middle, high) if heavy else (low, middle)
    log_density = log_target - low
    log_measure = np.log(votes) - np.logaddexp(
        math.log(count) + log_q, math.log(worth) + log_density
    )
    weight = normalised(log_density + log_measure)
    return Sample(points, weight, log_density, log_measure, weight**2 / votes, low)
