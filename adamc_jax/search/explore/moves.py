"""Markov moves that leave the target at a level unchanged, and tune themselves as they go."""

import math
from typing import Any

import numpy as np

from ..target import FARTHEST, Asking, Points, Target
from ..weighted import TINY, Floats, log_normal

STEP_RANGE = (0.3, 1.5)
"""Each particle's step is the common one times a factor in this range, since regions differ."""
OUTLIER = 9.0
"""A column counts for at most this many median squares, or one funnel's neck sets the metric."""


class Metric:
    """A matrix F such that z = F y makes y's scales about one. It is diagonal unless `full`."""

    def __init__(self, dim: int, full: bool) -> None:
        self.frame = np.eye(dim) if full else np.ones(dim)
        self.full = full

    def times(self, y: Floats) -> Floats:
        return self.frame @ y if self.full else self.frame[:, None] * y

    def transposed(self, gradient: Floats) -> Floats:
        return self.frame.T @ gradient if self.full else self.frame[:, None] * gradient

    def solve(self, z: Floats) -> Floats:
        return np.linalg.solve(self.frame, z) if self.full else z / self.frame[:, None]

    def learn(self, columns: Floats, power: float) -> None:
        """Multiply the frame by a power of the second moment of whitened `columns`.

        The size follows at once, and the shape as far as the number of columns can show it, so it
        builds up over the levels.
        """
        columns = columns[:, np.isfinite(columns).all(0)]
        (dim, count), squares = columns.shape, (columns * columns).sum(0)
        if count < 2 or not 0 < (cap := OUTLIER * np.median(squares)) < np.inf:
            return
        columns = columns * np.sqrt(np.minimum(cap / (squares + TINY), 1))
        trust = count / (count + dim)
        rest = (1 - trust) * np.minimum(squares, cap).mean() / dim
        if self.full:
            values, vectors = np.linalg.eigh(columns @ columns.T / count)
            self.frame = self.frame @ vectors * (trust * np.maximum(values, 0) + rest) ** power
        else:
            self.frame = self.frame * (trust * (columns * columns).mean(1) + rest) ** power


class Move:
    """One sweep gives each particle one Metropolis trial, at `cost` evaluations each."""

    acceptance: float
    longest: float
    cost = 1

    def __init__(self, target: Target, full: bool, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self.metric, self.step = Metric(target.dim, full), self.longest / 2

    def sweep(self, particles: Points, level: float) -> Asking[Points]:
        low, high = STEP_RANGE
        steps = self.step * low * (high / low) ** self.rng.random(particles.size)
        trial, log_odds = yield from self._propose(particles, level, steps)
        accepted = np.log(self.rng.random(particles.size)) < log_odds
        self.step = min(self.step * math.exp(accepted.mean() - self.acceptance), self.longest)
        return trial.where(accepted, particles)

    def _propose(self, particles: Points, level: float, steps: Floats) -> Asking[Any]:
        raise NotImplementedError


class Hamiltonian(Move):
    """Short trajectories, whose metric is the root mean square curvature.

    That is the shape of one mode however many there are. It is read from each trajectory's first
    step, so it is right even while the particles are all alike, or lag behind their level.
    """

    acceptance = 0.7
    longest = 1.2

    def __init__(self, target: Target, full: bool, rng: np.random.Generator) -> None:
        super().__init__(target, full, rng)
        # The stable step falls as the fourth root of the dimension.
        self.cost = math.ceil(target.dim**0.25)

    def _propose(self, particles: Points, level: float, steps: Floats) -> Asking[Any]:
        target, metric, trial = self.target, self.metric, particles
        first = self.rng.standard_normal(particles.z.shape)
        force = metric.transposed(target.gradient(trial, level))
        momentum, bending = first + steps / 2 * force, None
        for remaining in reversed(range(self.cost)):
            # A trajectory that has blown up is refused anyway; it need not call at wild points.
            z = trial.z + metric.times(steps * momentum)
            momentum = np.where((np.abs(z) < FARTHEST).all(0), momentum, np.nan)
            z = np.where(np.isnan(momentum[0]), particles.z, z)
            trial = yield from target.evaluate(z, strict=False)
            before, force = force, metric.transposed(target.gradient(trial, level))
            if bending is None:
                length = steps * np.sqrt((momentum * momentum).mean(0))
                bending = np.where(trial.score > -np.inf, (force - before) / length, np.nan)
            momentum = momentum + (steps if remaining else steps / 2) * force
        metric.learn(bending, -1 / 4)
        rise = target.log_density(trial, level) - target.log_density(particles, level)
        return trial, rise + log_normal(momentum) - log_normal(first)


class CrankNicolson(Move):
    """Steps that leave a Gaussian unchanged, so their length need not fall with the dimension.

    For a target with an edge that Gaussian is the nominal one. Otherwise it follows the particles.
    """

    acceptance = 0.35
    longest = 1.0

    def _propose(self, particles: Points, level: float, steps: Floats) -> Asking[Any]:
        target, metric, steps = self.target, self.metric, np.minimum(steps, 1)
        centre: Any = 0.0
        if not target.edged:
            centre = particles.z.mean(1, keepdims=True)
            metric.learn(metric.solve(particles.z - centre), 1 / 2)
        old = metric.solve(particles.z - centre)
        new = np.sqrt(1 - steps**2) * old + steps * self.rng.standard_normal(old.shape)
        trial = yield from target.evaluate(centre + metric.times(new))
        rise = target.log_density(trial, level) - target.log_density(particles, level)
        return trial, rise - log_normal(new) + log_normal(old)


def best_move(target: Target, full: bool, rng: np.random.Generator) -> Move:
    if target.is_smooth:
        return Hamiltonian(target, full, rng)
    return CrankNicolson(target, full and not target.edged, rng)
