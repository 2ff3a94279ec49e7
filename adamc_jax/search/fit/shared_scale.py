"""One input that scales many others alike, as a noise level or a group's spread does.

Each of them alone may show it too faintly to earn a bend, though together they lose many nats. So
they are fitted as one: a shift for each, and a single log scale for all.
"""

import math

import numpy as np

from ...proposals import bends as splines
from ...proposals.bends import Bend
from ..weighted import TINY, Floats
from .parents import Parents, log_size

FEWEST = 6
"""So few inputs can each afford a bend of their own."""
CERTAIN = 6.0
"""The standard errors by which their common slope must differ from zero."""
SWEEPS = 6
"""The shifts and the scale take turns, and settle within a few."""
RIDGE = 4.0
"""In points, on each curved term."""


def shared_scale(parents: Parents, hub: int) -> tuple[tuple[Bend, ...], float]:
    """Bends from the input `hub`, or none, and the nats that their numbers gain by chance."""
    children = _alike(parents, hub)
    if len(children) < FEWEST:
        return (), 0.0
    (terms, means), weight, ess = parents.terms(hub), parents.cloud.weight, parents.ess
    x, rows = parents.cloud.x[children], np.vstack([np.ones_like(weight), terms])
    ridge = np.diag(np.where(np.arange(len(rows)) > 1, RIDGE / ess, 1e-12))
    log_scale = np.zeros(len(rows))
    for _ in range(SWEEPS):
        precision = weight * np.exp(-2 * log_scale @ rows)
        shifts, used = _shifts(x, rows, precision / precision.sum(), ridge, ess)
        residual = (x - shifts @ rows) * np.exp(-log_scale @ rows)
        squares = _mean_squares(residual, weight, ess)
        curvature = (rows * (weight * (1 + squares))) @ rows.T + ridge
        log_scale += np.linalg.solve(curvature, rows @ (weight * (squares - 1)) - ridge @ log_scale)
        log_scale[0] = 0
    bends = []
    for child, shift in zip(children, shifts, strict=True):
        coefficients = np.array([shift, log_scale])
        coefficients[:, 0] -= coefficients[:, 1:] @ means
        bends.append(Bend(int(child), hub, parents.centre[hub], parents.spacing[hub], coefficients))
    return tuple(bends), (len(children) * (used - 2) + splines.TERMS) / ess


def _alike(parents: Parents, hub: int) -> Floats:
    """The inputs whose scales follow the hub as most do, for all that the points can show."""
    own, probes = parents.probes[:, 0], parents.probes[hub]
    left = (own - (own @ probes.T) @ probes) / parents.root
    slopes = np.where(np.arange(len(own)) == hub, 0, (log_size(left) * parents.root) @ probes[0])
    typical = slopes @ slopes**2 / (slopes @ slopes + TINY)
    slopes, doubt = slopes * np.sign(typical), CERTAIN / 2 / math.sqrt(parents.ess)
    alike = np.flatnonzero(
        (slopes > min(abs(typical) / 2, abs(typical) - doubt)) & (np.arange(len(own)) != hub)
    )
    return alike[
        : len(alike) * int(abs(slopes.sum()) * math.sqrt(parents.ess / len(own)) > CERTAIN)
    ]


def _shifts(
    x: Floats, rows: Floats, weight: Floats, ridge: Floats, ess: float
) -> tuple[Floats, int]:
    """Straight or curved, by Akaike's rule for all of them together, and the terms that took."""
    fits = []
    for used in (2, len(rows)):
        weighted = rows[:used] * weight
        fitted = np.linalg.solve(weighted @ rows[:used].T + ridge[:used, :used], weighted @ x.T).T
        loss = np.log((x - fitted @ rows[:used]) ** 2 @ weight + TINY).mean() / 2 + used / ess
        fits.append((loss, np.pad(fitted, ((0, 0), (0, len(rows) - used))), used))
    return min(fits, key=lambda fit: fit[0])[1:]


def _mean_squares(residual: Floats, weight: Floats, ess: float) -> Floats:
    """Over the rows, once they are whitened as far as the points allow. Their own mean is one."""
    covariance = (residual * weight) @ residual.T
    covariance[np.diag_indices(len(residual))] *= 1 + (len(residual) / ess) ** 2 + 1e-9
    squares = ((np.linalg.inv(np.linalg.cholesky(covariance)) @ residual) ** 2).sum(0)
    return squares / (squares @ weight)
