"""Markov moves that use a fitted proposal, and so follow its bends and cross between its modes."""

import math

import numpy as np

from ...proposals.base import Proposal
from ..target import Asking, Points, Target, join
from ..weighted import Floats, log_sum

ACCEPTANCE = 0.35
"""The share of trials at which the number of redrawn coordinates is held."""


def swap(particles: Points, drawn: Points, log_weight: Floats, rng: np.random.Generator) -> Points:
    """Each particle competes by weight with its own group of the draws, which costs nothing.

    `log_weight` is of the draws, and then of the particles.
    """
    groups = np.resize(
        rng.permutation(drawn.size), max(drawn.size // particles.size, 1) * particles.size
    )
    rivals = np.append(groups, drawn.size + np.arange(particles.size)).reshape(-1, particles.size)
    winner = (log_weight[rivals] + rng.gumbel(size=rivals.shape)).argmax(0)
    return join([drawn, particles]).take(rivals[winner, np.arange(particles.size)])


class Redraw:
    """Draws a random share of each particle's latent coordinates afresh.

    That leaves the proposal unchanged, so the odds of acceptance are a ratio of weights.
    """

    def __init__(self, target: Target, rng: np.random.Generator) -> None:
        self.target, self.rng, self.share = target, rng, 0.5

    def sweeps(self, proposal: Proposal, particles: Points, count: int) -> Asking[list[Points]]:
        target, rng, history = self.target, self.rng, []
        logs = proposal.component_logs(particles.z)
        for _ in range(count):
            z = self._redrawn(proposal, particles.z, (logs + rng.gumbel(size=logs.shape)).argmax(0))
            trial = yield from target.evaluate(z, strict=False)
            new_logs = proposal.component_logs(z)
            rise = target.log_density(trial) - target.log_density(particles)
            accepted = np.log(rng.random(particles.size)) < rise - log_sum(new_logs) + log_sum(logs)
            particles, logs = trial.where(accepted, particles), np.where(accepted, new_logs, logs)
            self.share = min(
                max(self.share * math.exp(accepted.mean() - ACCEPTANCE), 1 / target.dim), 1
            )
            history.append(particles)
        return history

    def _redrawn(self, proposal: Proposal, z: Floats, picked: Floats) -> Floats:
        luck = self.rng.random(z.shape)
        fresh = (luck < self.share * self.rng.exponential(size=z.shape[1])) | (luck == luck.min(0))
        moved = proposal.redrawn(z, picked, fresh, self.rng.uniform(1e-12, 1, z.shape))
        return np.where(np.isfinite(moved).all(0), moved, z)
