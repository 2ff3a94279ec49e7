"""The race between the kinds of proposal.

Adapting lowers the variance of independent samples, but may spoil the smoothness and the alignment
with the axes that Sobol points thrive on. So each kind is tried for a batch or two, and the one
with the least error on Sobol points wins.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...families.warped_mixture import normal_log_density
from ...results.result import PROPOSALS
from ...weights import Weights
from .candidates import MIXTURE, NOMINAL, ROTATED, SHIFTED
from .history import Target

_PIECES = (8, 32)


class Race(NamedTuple):
    """For each kind of proposal."""

    laps: Any
    log_variance: Any
    """The sum over its laps of the predicted log relative variance."""


def pointless(
    target: Target, covariance: Array, components: Array, rotates: bool, event: bool
) -> Array:
    """The kinds that cannot win, or that would repeat another."""
    variance, kind = jnp.diagonal(covariance), np.arange(len(PROPOSALS))
    # A wide proposal looks flawless on a batch that misses the mass.
    ratio = jnp.exp(jnp.minimum(target.log_density - normal_log_density(target.z), 30))
    rare = jnp.sum(target.weight * ratio) > 20
    narrow = jnp.sum(jnp.log(jnp.minimum(variance, 1))) < -4
    aligned = jnp.all(covariance == jnp.diag(variance)) & (not rotates)
    return (
        ((kind == NOMINAL) & rare)
        | ((kind == SHIFTED) & (narrow | event))
        | ((kind == ROTATED) & aligned)
        | ((kind == MIXTURE) & (components == 1))
    )


def record_lap(race: Race, kind: Array, weights: Weights, divergence: Array, length: Array) -> Race:
    """Score a batch by the variance that `length` Sobol points from its proposal would have."""
    logs = weights.log_abs()
    size = jnp.exp(logs - jnp.maximum(logs.max(1, keepdims=True), -1e30))
    size /= jnp.maximum(size.mean(1, keepdims=True), 1e-30)
    w, points = size * jnp.sign(weights.value), size.shape[1]
    w -= w.mean(1, keepdims=True)
    floor = jnp.finfo(w.dtype).eps ** 2
    independent = jnp.sum(w**2) / points + floor

    # Runs of consecutive points are small nets. Their gain over independent points shows the rate.
    rate: Any = 0.0
    for count in _PIECES:
        piece = max(points // count, 2)
        means = w.reshape(len(w), -1, piece).mean(2)
        variance = jnp.sum(means**2) * piece / (points // piece - 1) + floor
        rate += jnp.maximum(jnp.log(variance / independent) / math.log(piece), -2) / len(_PIECES)
    log_variance = jnp.log(independent) + jnp.minimum(rate, 0) * jnp.minimum(jnp.log(length), 12)
    # Where the weights are smooth, the rate goes on improving after a lap has ended.
    log_variance -= jnp.where(kind <= SHIFTED, jnp.clip(-5 * (rate + 0.5), 0, 1), 0)
    # Earlier batches may know of heavy weights that this one did not meet.
    live = size.max(1, keepdims=True) > 0
    met = jnp.sum(jnp.where(live, (size - 1) ** 2, 0)) / points
    log_variance += 2 * jnp.log(jnp.maximum((divergence + 0.05) / (1.5 * met + 0.05), 1))
    log_variance = jnp.where(live.any(), log_variance, 1e3)
    this = np.arange(len(PROPOSALS)) == kind
    return Race(race.laps + this, race.log_variance + jnp.where(this, log_variance, 0))


def leader(race: Race, allowed: Array, optimistic: Array, thrift: Array) -> Array:
    """The best kind so far. While `optimistic`, one with few laps has the benefit of the doubt."""
    laps = jnp.maximum(race.laps, 1)
    score = race.log_variance / laps - jnp.where(optimistic, 3 / laps, 0)
    score += jnp.where(np.arange(len(PROPOSALS)) == MIXTURE, jnp.log(thrift), 0)
    untried = jnp.where(optimistic, -1e4, 1e4) - np.arange(len(PROPOSALS), dtype=laps.dtype)
    score = jnp.where(allowed, jnp.where(race.laps > 0, score, untried), jnp.inf)
    return jnp.argmin(score).astype(np.int32)
