"""Noticing that adaptation has failed: theta is where it began, or the chains' are far apart."""

import functools
from typing import Any

import jax
import numpy as np

from .. import arrays
from ..arrays import Tree
from ..backend.lanes import vectorize
from ..engine.step import Estimator
from ..families.exponential_family import ExponentialBase
from ..methods.reweighted import Levels, ScaledByChoice
from ..results.pooling import Summary
from .compilation import Compiled

FEWEST_SAMPLES = 256
"""Of one chain. Fewer may not have met the integrand."""
LEAST_VARIANCE = 1e-4
"""Relative. Weights with less need no adapting."""
TINY_SQUARE, SHORT_WAY = 1e-6, 0.05
"""A method that is not scale-free has stalled if the weights' mean square is below the first, and
no entry of theta has changed by the second, relative to one plus its size."""


def has_stalled(
    estimator: Estimator, start: Tree, theta: Tree, summary: Summary, samples: Any
) -> Any:
    """For each problem, by its median chain. It is no fault to stay where the weights are even."""
    lead = summary.chain_values.shape[:-1]

    def change(new: Any, old: Any) -> Any:
        return (np.abs(new - old) / (1 + np.abs(old))).reshape(*lead, -1).max(-1, initial=0)

    changes = jax.tree.leaves(jax.tree.map(change, theta, start))
    moved = np.median(functools.reduce(np.maximum, changes), -1)
    ess, samples = summary.ess.max(-1), np.asarray(samples)
    is_tiny = False
    if isinstance(estimator.method, ScaledByChoice):
        with np.errstate(all="ignore"):
            # A ratio's own units say nothing of its weights' size, which may be any.
            log_squares = 2 * summary.exponent + np.log2(summary.sample_variance + summary.value**2)
        is_tiny = estimator.integrand.is_normalized | (log_squares.max(-1) < np.log2(TINY_SQUARE))
    is_uneven = (summary.sample_variance > LEAST_VARIANCE * summary.value**2).any(-1) & (
        samples >= FEWEST_SAMPLES * lead[-1]
    )
    return is_uneven & ((moved == 0) | (is_tiny & (moved < SHORT_WAY) & (ess < samples / 2)))


def may_settle_apart(estimator: Estimator, has_starts: bool) -> bool:
    """Levels, or starts of their own, can each lead a chain to another mode."""
    is_led = isinstance(estimator.method, Levels) or has_starts
    return is_led and isinstance(estimator.family, ExponentialBase)


def have_settled_apart(estimator: Estimator, theta: Tree, summary: Summary, samples: Any) -> Any:
    """For each problem, whether a chain would almost never draw where the first chain does. The
    variance has one minimum, so each has then missed the other's mass, whatever their values."""
    lead = summary.chain_values.shape[:-1]

    def flat(leaf: Any) -> Any:
        return np.moveaxis(leaf.reshape(-1, *leaf.shape[len(lead) :]), 0, -1)

    def first(leaf: Any) -> Any:
        return flat(np.broadcast_to(np.take(leaf, [0], len(lead) - 1), leaf.shape))

    inputs = estimator.family, jax.tree.map(flat, theta), jax.tree.map(first, theta)
    divergences = np.asarray(Compiled(_divergences, (), inputs, use="once")(inputs)).reshape(lead)
    # One that counts for nothing, since it never reached its event, does no harm.
    counts = (summary.chain_values != 0).any(-1)
    divergences = np.where(counts & counts[..., :1], divergences, 0)
    return divergences.max(-1) > 2 * np.log(np.asarray(samples) / lead[-1] + 1)


def _divergences(inputs: tuple[ExponentialBase, Tree, Tree]) -> Any:
    """Kullback and Leibler's, summed over both directions."""
    family, *thetas = inputs

    def between(one: Tree, other: Tree) -> Any:
        change = arrays.add(family.mean_statistic(one), family.mean_statistic(other), -1.0)
        return arrays.dot(arrays.add(one, other, -1.0), change)

    return vectorize(between, *thetas)
