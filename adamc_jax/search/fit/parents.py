"""Each input as a possible parent of bends: its spline terms, and a look at what it explains."""

import functools
import math

import numpy as np

from ...proposals import bends as splines
from ..weighted import TINY, Floats
from .clusters import Cloud

SPAN = 2.5
"""The knots on each side of the centre that the points fill. One more lies beyond them."""
PROBES_LUCK = 5.0
"""In nats times points: what one parent's probes gain by luck, in nearly every case."""
TAME = 3.0
"""In standard deviations. The probes level off here, so that outliers cannot rule them."""
FLOOR = 0.1
"""Of the median size. It keeps the zeros of a residual from adding noise to its log."""


class Parents:
    """Each input's spline terms, with the constant one left out and the others centred."""

    def __init__(self, cloud: Cloud) -> None:
        x, weight = cloud.x, cloud.weight
        self.cloud, self.ess, self.root = cloud, 1 / cloud.noise.sum(), np.sqrt(weight)
        low, high = x.min(1), x.max(1)
        self.centre, self.spacing = (low + high) / 2, (high - low) / (2 * SPAN) + TINY
        self._terms: dict[int, tuple[Floats, Floats]] = {}

        # For screening: the input, and the first three Hermite polynomials of its tamed self.
        u = (x - (x @ weight)[:, None]) / (self.spread(x)[:, None] + TINY)
        tame = TAME * np.tanh(u / TAME)
        probes = np.stack([u, tame**2, tame**3], 2)
        probes = (probes - (weight @ probes)[:, None]) * self.root[:, None]
        gram = probes.swapaxes(1, 2) @ probes + 1e-9 * np.eye(3)
        self.probes = np.linalg.inv(np.linalg.cholesky(gram)) @ probes.swapaxes(1, 2)
        """(inputs, 3, points), orthonormal, and multiplied by the roots of the weights."""

    def spread(self, x: Floats) -> Floats:
        weight = self.cloud.weight
        return np.sqrt((x - (x @ weight)[..., None]) ** 2 @ weight)

    def terms(self, index: int) -> tuple[Floats, Floats]:
        """The centred terms, and their means."""
        if index not in self._terms:
            t = (self.cloud.x[index] - self.centre[index]) / self.spacing[index]
            terms = splines.terms(t)[1:]
            means = terms @ self.cloud.weight
            self._terms[index] = terms - means[:, None], means
        return self._terms[index]

    def _explained(self, rows: Floats) -> Floats:
        """(inputs, 3, rows): the variance of each row that each of an input's probes explains."""
        probes = self.probes
        products = probes.reshape(-1, probes.shape[2]) @ (rows * self.root).T
        return products.reshape(len(probes), 3, -1) ** 2

    @functools.cached_property
    def precision(self) -> Floats:
        """The inverse of the inputs' correlation matrix."""
        x = self.probes[:, 0]
        return np.linalg.inv(x @ x.T + 1e-12 * np.eye(len(x)))

    @functools.cached_property
    def unexplained(self) -> Floats:
        """What a linear regression on all the others leaves of each input, with unit spread."""
        left = self.precision @ self.probes[:, 0] / self.root
        return left / (self.spread(left)[:, None] + TINY)

    def likeliest_scale(self) -> int:
        """The input that best predicts the size of all the residuals together."""
        return int(self._explained(log_size(self.unexplained).mean(0)[None]).sum(1).argmax())

    def gains(self) -> Floats:
        """[parent, child]: roughly the nats that a bend would add to a full covariance."""
        left = self.unexplained
        curved = np.minimum(self._explained(left)[:, 1:].sum(1), 0.999)
        gains = -np.log1p(-curved) / 2 + self._explained(log_size(left)).sum(1)
        np.fill_diagonal(gains, 0)
        # Faint gains count if one parent has many, so only what is usual by chance comes off.
        luck = PROBES_LUCK / self.ess
        usual = (gains - luck).sum(1, keepdims=True) > self.chance() * math.sqrt(len(left))
        return np.maximum(gains - np.where(usual, luck, self.chance()), 0)

    def chance(self) -> float:
        """The gain that the best of all the possible parents would show by luck."""
        return (PROBES_LUCK + 2 * math.log(len(self.centre))) / self.ess


def log_size(residual: Floats) -> Floats:
    """It follows the log scale one for one."""
    size = np.abs(residual)
    return np.log(size + FLOOR * np.median(size, -1, keepdims=True) + TINY)
