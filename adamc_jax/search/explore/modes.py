"""A Gaussian at each peak, with the mass that it suggests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import LOG_TWO_PI
from ..target import Asking, Points, Target
from ..weighted import Floats

FIRST_PROBE = 0.1
"""In the particles' own scale. A peak that they did not find may be much narrower."""
MOST_PROBES = 4
"""Each one rescales the next, so a Gaussian peak of any width needs two."""
AGREEMENT = 4.0
"""Probing ends when the curvature across one standard deviation is within this factor of one."""


class Mode(NamedTuple):
    mean: Floats
    frame: Floats
    """The covariance is frame @ frame.T."""
    log_height: float

    @property
    def log_mass(self) -> float:
        return self.log_height + np.linalg.slogdet(self.frame)[1] + len(self.mean) * LOG_TWO_PI / 2

    def heavy_tailed(self, z: Floats) -> Floats:
        """The log height of a Cauchy peak like this one. Such peaks share out any tails fairly."""
        variance = (self.frame**2).sum(1)[:, None]
        return self.log_height - np.log1p((z - self.mean[:, None]) ** 2 / variance / 2).sum(0)

    def explains(self, z: Floats, log_height: Floats) -> Floats:
        """Whether each column is on this peak's own slope."""
        squares = (np.linalg.solve(self.frame, z - self.mean[:, None]) ** 2).sum(0)
        return squares / 2 < self.log_height - log_height + 2


def distinct(target: Target, tops: Points, frame: Floats) -> Points:
    """The highest of each group of tops that lie within one standard deviation, highest first."""
    tops = tops.take(np.argsort(-target.log_density(tops)))
    y = np.linalg.solve(frame, tops.z).T
    return tops.take(~np.tril(cdist(y, y) < 1, -1).any(1))


def measure(
    target: Target, tops: Points, frame: Floats, known: Sequence[Mode], allowance: int
) -> Asking[list[Mode]]:
    """The modes at the first of `tops` that are not yet `known`, as far as the allowance goes."""
    for mode in known:
        tops = tops.take(~mode.explains(tops.z, target.log_density(tops)))
    tops = tops.take(
        slice(
            max(allowance // MOST_PROBES - target.width, 0) // (2 * target.dim * target.slope_cost)
        )
    )
    frames = np.tile(FIRST_PROBE * frame, (tops.size, 1, 1))
    unsure = np.arange(tops.size)
    for _ in range(MOST_PROBES):
        if len(unsure):
            frames[unsure], agreed = yield from _probe(target, tops.z[:, unsure], frames[unsure])
            unsure = unsure[~agreed]
    modes: list[Mode] = []
    for mode in map(Mode, tops.z.T, frames, target.log_density(tops)):
        if not any(higher.explains(mode.mean[:, None], mode.log_height) for higher in modes):
            modes.append(mode)
    return modes


def _probe(target: Target, tops: Floats, frames: Floats) -> Asking[tuple[Floats, Floats]]:
    """Laplace's approximation, from gradients one standard deviation either side of each top.

    Differences over that distance suit a kink or a flat top, as a Hessian would not.
    """
    dim = target.dim
    around = tops.T[:, :, None] + np.concatenate([frames, -frames], 2)
    found = yield from target.sloped(np.hstack(around))
    gradient = frames.swapaxes(1, 2) @ target.gradient(found).reshape(dim, -1, 2 * dim).swapaxes(
        0, 1
    )
    secant = (gradient[..., dim:] - gradient[..., :dim]) / 2
    curvature, axes = np.linalg.eigh(np.nan_to_num(secant + secant.swapaxes(1, 2)) / 2)
    curvature = np.clip(np.abs(curvature), FIRST_PROBE**4, FIRST_PROBE**-12)
    directions, scales, _ = np.linalg.svd(frames @ axes / np.sqrt(curvature)[:, None])
    # Along a flat ridge, the nominal density is what confines the mass.
    frames = directions * np.minimum(scales, 1)[:, None]
    return frames, (np.abs(np.log(curvature)) < np.log(AGREEMENT)).all(1)
