"""The batches that a search remembers, and the tempered target that weights them.

A point's score says how promising it is: -g for an event, and the log of the integrand's size
otherwise. At a given level the target is the nominal density times 1[score >= level] for an event,
or times exp(level * score). The level rises until it is 0 for an event, or 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import arrays

BATCHES = 6
LEAST_KEPT = 0.08
LONGEST_STALL = 2
_CANDIDATES = 24


class History(NamedTuple):
    z: Any
    """(dim, BATCHES, batch)."""
    score: Any
    log_ratio: Any
    """log (nominal / proposal), or -inf in a slot that is still empty."""
    log_q: Any


class Target(NamedTuple):
    """The remembered points, weighted for the current level. Points are on the last axis."""

    z: Array
    weight: Array
    """They sum to one, and the largest are truncated."""
    log_density: Array
    """The normalised target."""
    log_measure: Array
    """The volume that each point stands for."""
    batch_ess: Array

    @property
    def ess(self) -> Array:
        return 1 / jnp.maximum(jnp.sum(self.weight**2), 1e-9)


def empty(dim: int, batch: int) -> History:
    blank = np.zeros((BATCHES, batch), arrays.real())
    return History(np.zeros((dim, *blank.shape), blank.dtype), blank, blank - np.inf, blank)


def final_level(event: bool) -> float:
    return 0.0 if event else 1.0


def _log_weights(score: Array, log_ratio: Array, level: Array, event: bool) -> Array:
    if event:
        return jnp.where(score >= level, log_ratio, -jnp.inf)
    return jnp.where(score > -jnp.inf, level * score + log_ratio, -jnp.inf)


def _relative(log_weights: Array) -> Array:
    """Each row over its largest entry, or zeros."""
    return jnp.exp(log_weights - jnp.maximum(log_weights.max(1, keepdims=True), -1e30))


def _ess(weights: Array) -> Array:
    return weights.sum(1) ** 2 / jnp.maximum((weights**2).sum(1), 1e-30)


def next_level(
    score: Array, log_ratio: Array, level: Array, event: bool, kept: Array, may_stall: Array
) -> Array:
    """The highest level that leaves the share `kept` of the newest batch effective.

    Half of what the old level left will do as well. If that was next to nothing, and `may_stall`,
    the level stays while the proposal catches up.
    """
    size, ranked = len(score), jnp.sort(score, descending=True, stable=False)
    if event:
        candidates = ranked[np.geomspace(size, 3, _CANDIDATES).astype(int) - 1]
    else:
        # An increase of one over the best points' range of scores changes their weights by e.
        tenth = ranked[jnp.maximum(jnp.sum(score > -jnp.inf) // 10, 1)]
        unit = 1 / jnp.clip(ranked[0] - jnp.maximum(tenth, -1e30), 1e-3, 1e30)
        candidates = level + unit * np.geomspace(0.02, 50, _CANDIDATES, dtype=score.dtype)
    candidates = jnp.minimum(jnp.where(candidates > level, candidates, level), final_level(event))
    levels = jnp.concatenate(
        [level[None], candidates, jnp.full_like(level, final_level(event))[None]]
    )
    ess = _ess(_relative(_log_weights(score[None], log_ratio[None], levels[:, None], event)))
    wanted = jnp.minimum(jnp.maximum(jnp.maximum(kept, LEAST_KEPT) * size, 12), ess[0] / 2)
    allowed = (ess >= wanted) & (ess[0] > 0) & ((ess[0] >= 0.03 * size + 4) | ~may_stall)
    best = jnp.max(jnp.where(allowed, levels, level))
    if event:
        # Where g takes few values, the next one up may be rarer than `wanted` allows.
        above = jnp.min(jnp.where(score > level, score, jnp.inf))
        stuck = (best == level) & (above < jnp.inf) & (ess[0] >= LEAST_KEPT * size)
        best = jnp.where(stuck, jnp.minimum(above, 0), best)
    return best


def weigh(history: History, level: Array, event: bool) -> Target:
    """Each batch is normalised alone, and counts by its effective size."""
    size = history.score.shape[1]
    logs = _log_weights(history.score, history.log_ratio, level, event)
    relative = _relative(logs)
    mean = jnp.maximum(relative.mean(1, keepdims=True), 1e-30)
    truncated = jnp.minimum(relative, mean * size**0.5)
    ess = _ess(truncated)
    share = (ess / jnp.maximum(ess.sum(), 1e-30))[:, None]
    weight = share * truncated / jnp.maximum(truncated.sum(1, keepdims=True), 1e-30)
    return Target(
        z=history.z.reshape(len(history.z), -1),
        weight=weight.ravel(),
        log_density=(jnp.log(relative / mean) + history.log_q).ravel(),
        log_measure=(jnp.log(share / size) - history.log_q).ravel(),
        batch_ess=ess,
    )


def resample(weight: Array, count: int) -> Array:
    """Indices in proportion to `weight`, by systematic resampling."""
    # Two short products, where XLA's cumsum would compile to many kernels.
    rows = weight.reshape(-1, 32)
    within = arrays.matmul(rows, np.triu(np.ones((32, 32), weight.dtype)))
    before = arrays.matmul(np.tri(len(rows), k=-1, dtype=weight.dtype), within[:, -1])
    cumulative = (within + before[:, None]).ravel()
    marks = (np.arange(count, dtype=weight.dtype) + 0.5) / count * cumulative[-1]
    return jnp.minimum(jnp.searchsorted(cumulative, marks), len(weight) - 1)
