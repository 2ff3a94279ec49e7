"""Noticing that a method has left theta where it began."""

import functools
from typing import Any

import jax
import numpy as np

from ..arrays import Tree
from ..engine.step import Estimator
from ..methods.reweighted import ScaledByChoice
from ..results.pooling import Summary

FEWEST_SAMPLES = 256
"""Of one chain. Fewer may not have met the integrand."""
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
    is_uneven = (ess > 0) & (ess < 0.999 * samples) & (samples >= FEWEST_SAMPLES * lead[-1])
    return is_uneven & ((moved == 0) | (is_tiny & (moved < SHORT_WAY) & (ess < samples / 2)))
