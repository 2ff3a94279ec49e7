"""The host's forms of `families.products`: mixtures whose components treat each input alone.

They cost one matrix product however many components there are, and need no leading directions.
"""

import dataclasses
import functools

import numpy as np
from scipy.special import ndtr, ndtri

from .proposal import Proposal
from .weighted import Floats, log_normal, log_sum

RETREAT = 0.9
"""A wider copy's shifts are this much shorter, so that its draws can fail in other ways."""
PIECE = 512
"""Points whose densities are found together. More would fall out of the cache."""
MISFITS = 1.0
"""About how many inputs of a wider copy's draw break its component's pattern."""


@dataclasses.dataclass(frozen=True)
class Tilts(Proposal):
    """Normals with diagonal covariances. The tables are (components, dim)."""

    mean: Floats
    scale: Floats

    @classmethod
    def at(cls, shares: Floats, mean: Floats) -> "Tilts":
        return cls(shares / shares.sum(), mean, np.ones_like(mean))

    @property
    def dim(self) -> int:
        return self.mean.shape[1]

    @functools.cached_property
    def is_scaled(self) -> bool:
        return bool((self.scale != 1).any())

    @functools.cached_property
    def log_constants(self) -> Floats:
        """The log of each component's density over the nominal one, at the origin."""
        return -((self.mean / self.scale) ** 2 / 2 + np.log(self.scale)).sum(1)

    @functools.cached_property
    def _coefficients(self) -> tuple[Floats, Floats]:
        """Of z and its square. Single precision is twice as fast, and enough for a guide."""
        return np.float32(self.mean / self.scale**2), np.float32((1 - self.scale**-2) / 2)

    def _log_ratios(self, z: Floats) -> Floats:
        """Of each component to the nominal density, with its share."""
        (linear, quadratic), rounded = self._coefficients, np.float32(z)
        logs = linear @ rounded
        if self.is_scaled:
            logs += quadratic @ (rounded * rounded)
        logs += (self.log_constants + np.log(self.shares)).astype(np.float32)[:, None]
        return logs

    def component_logs(self, z: Floats) -> Floats:
        return self._log_ratios(z) + log_normal(z)

    def log_density(self, z: Floats) -> Floats:
        pieces = np.array_split(z, z.shape[1] // PIECE + 1, 1)
        return np.concatenate([log_sum(self._log_ratios(piece)) for piece in pieces]) + log_normal(
            z
        )

    def place(self, picked: Floats, uniform: Floats) -> Floats:
        z = ndtri(uniform)
        if self.is_scaled:
            z *= self.scale.T.take(picked, 1)
        return z + self.mean.T.take(picked, 1)

    def widened(self) -> "Tilts":
        return dataclasses.replace(self, mean=RETREAT * self.mean)


def bin_ends(edges: Floats) -> tuple[Floats, Floats, Floats]:
    """The nominal tail beyond each bin's two ends, on the side that keeps its digits, and a sign
    that is -1 where that is the upper one."""
    low, high = np.append(-np.inf, edges), np.append(edges, np.inf)
    sign = np.where(low >= 0, -1.0, 1.0)
    return ndtr(sign * low), ndtr(sign * high), sign


def nominal_chances(edges: Floats) -> Floats:
    first, last, _ = bin_ends(edges)
    return np.abs(last - first)


@dataclasses.dataclass(frozen=True)
class Steps(Proposal):
    """Each input falls between two `edges` with a chance of its own, and is nominal there."""

    edges: Floats
    chances: Floats
    """(components, dim, bins)."""

    @property
    def dim(self) -> int:
        return self.chances.shape[1]

    @functools.cached_property
    def log_ratios(self) -> Floats:
        """Of the chances to the nominal ones."""
        return np.log(self.chances / nominal_chances(self.edges))

    def component_logs(self, z: Floats) -> Floats:
        logs = (self.log_ratios[..., 0].sum(1) + np.log(self.shares))[:, None] + log_normal(z)
        for edge, jumps in zip(self.edges, np.diff(self.log_ratios).T, strict=True):
            logs += jumps.T @ (1.0 * (z > edge))
        return logs

    def place(self, picked: Floats, uniform: Floats) -> Floats:
        index, axis = np.zeros(uniform.shape, int), np.arange(self.dim)[:, None]
        below = np.cumsum(self.chances, 2) - self.chances
        for start in below.T[1:]:
            index += uniform > start.take(picked, 1)
        fraction = (uniform - below[picked, axis, index]) / self.chances[picked, axis, index]
        first, last, sign = (table[index] for table in bin_ends(self.edges))
        return sign * ndtri(first + (last - first) * np.clip(fraction, 1e-12, 1 - 1e-12))

    def widened(self) -> "Steps":
        """Each input leans towards the nominal chances, and towards those of the other inputs."""
        nominal = nominal_chances(self.edges)
        pooled = (np.einsum("k,kib->b", self.shares, self.chances) / self.dim + nominal) / 2
        unlike = np.abs(self.chances - pooled).sum((1, 2), keepdims=True) / 2
        lean = MISFITS / (MISFITS + unlike)
        return dataclasses.replace(self, chances=(1 - lean) * self.chances + lean * pooled)
