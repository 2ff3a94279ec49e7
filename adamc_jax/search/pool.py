"""The samples of several rounds, as one."""

import math
from collections.abc import Sequence

import numpy as np

from .sample import Sample
from .target import Target, join
from .weighted import log_sum

BATCHES = 6
"""How many rounds' points are kept."""


def _pooled(samples: Sequence[Sample]) -> Sample:
    """Each counts by its effective size."""
    log_shares = np.log([sample.ess for sample in samples])
    log_shares -= log_sum(log_shares)
    log_mass = float(np.exp(log_shares) @ [sample.log_mass for sample in samples])
    parts = [
        (
            np.exp(share) * sample.weight,
            sample.log_density + (sample.log_mass - log_mass),
            sample.log_measure + share - (sample.log_mass - log_mass),
            np.exp(2 * share) * sample.noise,
        )
        for share, sample in zip(log_shares, samples, strict=True)
    ]
    weight, log_density, log_measure, noise = map(np.concatenate, zip(*parts, strict=True))
    points = join([sample.points for sample in samples])
    return Sample(points, weight, log_density, log_measure, noise, log_mass)


class Pool:
    """The rounds' samples that are worth keeping."""

    def __init__(self, most: float = math.inf) -> None:
        self._most = most
        """Points, beyond those of the best sample."""
        self._trusted: list[Sample] = []
        self._doubted: list[Sample] = []

    @property
    def has_doubts(self) -> bool:
        return bool(self._doubted)

    def doubt(self) -> None:
        """These samples missed some mass. They serve only until new ones are half as many."""
        self._trusted, self._doubted = [], self._trusted or self._doubted

    def add(self, new: Sample, related: bool) -> None:
        """While rounds are `related`, by resting on the same particles, only the newest count."""
        # One that saw far less mass than the newest was lost.
        trusted, doubted = (
            [old for old in samples if old.log_mass > new.log_mass - 1]
            for samples in (self._trusted, self._doubted)
        )
        best = sorted([new, *trusted], key=lambda sample: -sample.ess)[:BATCHES]
        self._trusted = [new, *trusted][: BATCHES // 2] if related else best
        sizes = np.cumsum([sample.points.size for sample in self._trusted])
        self._trusted = self._trusted[: max(int(np.sum(sizes <= self._most)), 1)]
        outweighed = 2 * sum(s.ess for s in self._trusted) > sum(s.ess for s in doubted)
        self._doubted = [] if outweighed else doubted

    def reweigh(self, target: Target) -> None:
        self._trusted, self._doubted = (
            [new for old in samples if (new := old.standing_for(target)).weight.any()]
            for samples in (self._trusted, self._doubted)
        )

    def sample(self) -> Sample:
        return _pooled(self._trusted + self._doubted)
