"""Fitting a Gaussian mixture to weighted points, and choosing how many components it has."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ... import arrays
from ...arrays import matmul
from ...backend.sums import times_columns
from ...families.warped_mixture import normal_log_density
from .history import Target, resample

FITTED_POINTS = 1024
EM_ITERATIONS = 6
MOST_MOVES = 12
SCOUTING_STEPS = 4
LEAST_GAIN = 0.015
"""In nats. A component must earn this, because splitting Sobol points has a cost."""
_REFIT, _REMOVE, _SPLIT = 0, 1, 2


class Gaussians(NamedTuple):
    """Components on the leading axis. The first `count` are in use, and the rest weigh nothing."""

    count: Any
    weight: Any
    mean: Any
    covariance: Any


class _Points(NamedTuple):
    x: Array
    weight: Array
    noise: Array
    """The sum of share**2 * noise is one over the effective size of that share of the points."""
    log_target: Array


class _Fit(NamedTuple):
    gaussians: Gaussians
    logs: Array
    """(components, points): log (weight * density)."""
    total: Array
    overfit: Array
    """What each component's likelihood gains by chance, for each unit of its weight."""


def standard(slots: int, dim: int) -> Gaussians:
    weight = (np.arange(slots) == 0).astype(arrays.real())
    covariance = np.broadcast_to(np.eye(dim, dtype=weight.dtype), (slots, dim, dim))
    return Gaussians(
        np.ones((), np.int32), weight, np.zeros((slots, dim), weight.dtype), covariance
    )


def is_idle(mean: Array, variance: Array, ess: Array, centre: Any = 0.0, unit: Any = 1.0) -> Array:
    """Whether each axis is within noise of N(centre, unit)."""
    deviation = (mean - centre) ** 2 / unit + jnp.log(variance / unit) ** 2 / 2
    return ess * deviation < 3 + 2.5 * math.log(len(mean))


def estimate(
    x: Array, weight: Array, ess: Array, prior: Array, tolerance: Any
) -> tuple[Array, Array, Array]:
    """The mean and covariance of weighted columns, and how many numbers they took to fit.

    A few points' worth of `prior` keeps the covariance from collapsing. Correlations go unless
    they gain more than their noise, plus `tolerance` nats. Idle axes then go back to N(0, 1).
    """
    dim, identity = len(x), np.eye(len(x), dtype=bool)
    mean = matmul(x, weight)
    centred = x - mean[:, None]
    pull = (2 + dim / 2) / (ess + 2 + dim / 2)
    covariance = (1 - pull**2) * matmul(centred * weight[None], centred.T) + pull * prior
    variance = jnp.sum(jnp.where(identity, covariance, 0), 0)
    variance = variance * (1 + 16 * dim * jnp.finfo(x.dtype).eps) + 1e-30
    covariance = jnp.where(identity, variance[None], covariance)
    root = lax.linalg.cholesky(covariance, symmetrize_input=False)
    gain = jnp.sum(jnp.where(identity, jnp.log(jnp.sqrt(variance)[None] / jnp.abs(root)), 0))
    correlated = gain > (0.4 * dim * (dim - 1) + 2) / ess + tolerance
    idle = is_idle(mean, variance, ess) & ~correlated & (ess * dim > 200)
    diagonal = jnp.where(identity, jnp.where(idle, 1, variance)[None], 0)
    fitted = jnp.where(correlated, dim * (dim + 3) / 2, jnp.sum(jnp.where(idle, 0.5, 2))).astype(
        x.dtype
    )
    return jnp.where(idle, 0, mean), jnp.where(correlated, covariance, diagonal), fitted


def improve(
    gaussians: Gaussians,
    x: Array,
    target: Target,
    turn: Array,
    final: Array,
    active: Array,
    thrift: Array,
) -> Gaussians:
    """Refit to the columns x, then try removals, splits and births while they pay.

    At the `final` level, `thrift` multiplies what a component must earn.
    """
    slots, dim = gaussians.mean.shape
    # Drawing by the root of the weights keeps a light mode in view.
    chance = jnp.sqrt(target.weight)
    index = resample(chance, min(FITTED_POINTS * (1 + (dim > 16)), len(chance)))
    weight = chance[index] / jnp.maximum(jnp.sum(chance[index]), 1e-30)
    noise = weight * jnp.maximum(weight, target.weight[index])
    points = _Points(x[:, index], weight, noise, target.log_density[index])

    chance_gain = dim / 4 + max(dim - 20, 0) * dim / 4

    def worth(fit: _Fit) -> Array:
        likelihood = jnp.sum(jnp.where(weight > 0, weight * fit.total, 0))
        # Akaike's penalty, component by component, so that a light one pays little.
        mass = fit.gaussians.weight
        # It is capped, because even one point far from all the others deserves a closer look.
        overfit = mass * jnp.minimum(
            1.2 * fit.overfit, jnp.where(turn <= SCOUTING_STEPS, 0, 4) + chance_gain
        )
        # Before the final level, a light component may be a mode that is yet to grow.
        upkeep = jnp.where(final, 1.5 * mass + 1e-4 * (mass > 0), 0.3 * mass)
        upkeep = jnp.minimum(upkeep, LEAST_GAIN) * jnp.where(final, thrift, 1)
        return likelihood - jnp.sum(overfit + upkeep)

    def attempt(carry: Any) -> Any:
        move, last_success, fit, best = carry
        count = fit.gaussians.count
        possible = jnp.where(move == _REMOVE, count > 1, count < slots) | (move == _REFIT)
        luck = (0.6180339887 * (turn * MOST_MOVES + move).astype(weight.dtype)) % 1
        trial = _em(_changed(fit, points, move, luck), points, possible)
        trial_worth = worth(trial)
        better = possible & (trial_worth > best)
        fit, best = arrays.select(better, (trial, trial_worth), (fit, best))
        again = better & (move == _REMOVE)
        return (
            move + 1 - again.astype(np.int32),
            jnp.where(better, jnp.maximum(move, 1), last_success),
            fit,
            best,
        )

    def worthwhile(carry: Any) -> Array:
        return active & (carry[0] < (MOST_MOVES if slots > 1 else 1)) & (carry[0] <= carry[1] + 2)

    blank = _Fit(gaussians, jnp.zeros((slots, len(weight)), weight.dtype), weight, gaussians.weight)
    start = np.int32(0), np.int32(1), blank, np.array(-np.inf, weight.dtype)
    return lax.while_loop(worthwhile, attempt, start)[2].gaussians


def _em(start: Gaussians, points: _Points, possible: Array) -> _Fit:
    """The first pass only evaluates `start`, and each later one is a step of the EM algorithm."""
    dim = len(points.x)

    def sweep(iteration: Array, old: _Fit) -> _Fit:
        def refit(k: Array, carry: Any) -> Any:
            share = jnp.exp(arrays.row(old.logs, k) - old.total)
            mass = jnp.sum(share * points.weight) + 1e-12
            ess = mass**2 / (jnp.sum(share**2 * points.noise) + mass * 1e-9)
            first = arrays.row(start[1:], k)
            *fitted, size = estimate(points.x, share * points.weight / mass, ess, first[2], 0.003)
            new = arrays.select(iteration == 0, first, (mass, *fitted))
            root = lax.linalg.cholesky(new[2], symmetrize_input=False)
            inverse = solve_triangular(root, np.eye(dim, dtype=root.dtype), lower=True)
            row = normal_log_density(times_columns(inverse, points.x - new[1][:, None]))
            row += jnp.log(new[0]) - jnp.sum(jnp.log(jnp.diagonal(root)))
            return arrays.with_row(carry, k, (new, row, (1 + size) / jnp.maximum(ess, 1)))

        blank = old.gaussians[1:], jnp.full_like(old.logs, -jnp.inf), old.overfit
        fields, logs, overfit = lax.fori_loop(0, start.count, refit, blank)
        gaussians = Gaussians(start.count, *fields)
        peak = logs.max(0)
        return _Fit(gaussians, logs, peak + jnp.log(jnp.exp(logs - peak[None]).sum(0)), overfit)

    sweeps = jnp.where(possible, jnp.where(start.count > 1, 1 + EM_ITERATIONS, 2), 0)
    logs = jnp.zeros((len(start.weight), len(points.weight)), points.weight.dtype)
    return lax.fori_loop(0, sweeps, sweep, _Fit(start, logs, logs[0], start.weight))


def _changed(fit: _Fit, points: _Points, move: Array, luck: Array) -> Gaussians:
    """The mixture after one move. From the third on, splits and births take turns."""
    count, weight, mean, covariance = fit.gaussians
    slot, dim = np.arange(len(weight), dtype=np.int32), mean.shape[1]
    share = jnp.exp(fit.logs - fit.total[None])

    # The component whose points the others explain best is the one to remove.
    loss = matmul(-jnp.log1p(-jnp.minimum(share, 1 - 1e-6)), points.weight) / (weight + 1e-9)
    weakest = jnp.argmin(jnp.where(slot < count, loss, jnp.inf))

    # A new component starts from a point that the mixture underrates.
    misfit = jnp.where(points.weight > 0, points.log_target - fit.total, -jnp.inf)
    rank = np.arange(len(misfit), dtype=luck.dtype)
    gumbel = -jnp.log(-jnp.log(jnp.clip((luck + 0.7548776662 * rank) % 1, 1e-6, 1 - 1e-6)))
    seed = jnp.argmax(misfit + jnp.log(points.weight) / 2 + gumbel)
    parent = jnp.argmax(share[:, seed])
    wide, offset = covariance[parent], points.x[:, seed] - mean[parent]

    def towards_longest_axis(_: Array, direction: Array) -> Array:
        stretched = matmul(wide, direction)
        return stretched / (jnp.sqrt(jnp.sum(stretched**2)) + 1e-30)

    direction = lax.fori_loop(0, 5, towards_longest_axis, offset)
    stride = matmul(wide, direction)
    stride *= 0.85 / (jnp.sqrt(jnp.sum(stride * direction)) + 1e-30)
    split, removal, growth = move % 2 == _SPLIT % 2, move == _REMOVE, move >= _SPLIT
    narrowed = wide - stride[:, None] * stride[None]
    child = (
        weight[parent] * jnp.where(split, 0.5, 0.2),
        mean[parent] + jnp.where(split, stride, offset),
        jnp.where(split, narrowed, wide * max(0.2, 0.1 ** (2 / dim))),
    )
    left = (
        weight[parent] - child[0],
        mean[parent] - jnp.where(split, stride, 0),
        jnp.where(split, narrowed, wide),
    )

    def rearranged(field: Array, child: Array, left: Array) -> Array:
        def at(index: Array, wanted: Array) -> Array:
            return ((slot == index) & wanted).reshape(-1, *[1] * child.ndim)

        field = jnp.where(at(weakest, removal), field[count - 1][None], field)
        return jnp.where(
            at(count, growth), child[None], jnp.where(at(parent, growth), left[None], field)
        )

    weight, mean, covariance = map(rearranged, (weight, mean, covariance), child, left)
    count = jnp.clip(count + growth.astype(np.int32) - removal.astype(np.int32), 1, len(slot))
    weight = jnp.where(slot < count, weight, 0)
    return Gaussians(count, weight / jnp.sum(weight), mean, covariance)
