"""Fitting each component's warps to the target.

With the rest fixed, the variance is least when an axis's density is multiplied by the root of the
mean of (target / proposal)² at each place on it. That mean is taken as a ratio of two sums over the
same points, so its noise vanishes as the fit becomes exact. A penalty on roughness absorbs the
noise that remains, and carries the fit into tails where there are no points.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import arrays
from ...arrays import matmul
from ...families import warps
from ...families.warped_mixture import Proposal, component_log_density, in_frame
from .history import Target

LEAST_GAIN = 3e-5
"""The relative variance that a warp's own corners add, which it must beat."""
LEAST_EVIDENCE = 30.0
"""The chi-square statistic at which an axis is taken to differ from a normal."""
ROUGHNESS = 0.1
"""The expected second difference, from knot to knot, of a warp's log ratio to a normal."""
_LARGEST_LOG_RATIO = 8.0


def fit(
    theta: Proposal, lead: Array, rest_log_density: Any, target: Target, rounds: Array, final: Array
) -> tuple[Proposal, Array, Array]:
    """`theta` with warps, its chi-square divergence, and its adapted part's log density."""
    slots, size = len(theta.shares), lead.shape[1]

    def one_round(index: Array, carry: Any) -> Any:
        theta, _, _, logs = carry

        def evaluate(k: Array, carry: Any) -> Any:
            logs = component_log_density(theta, k, lead)
            return arrays.with_row(carry[0], k, logs), jnp.logaddexp(carry[1], logs)

        nothing = jnp.full(size, -jnp.inf, lead.dtype)
        logs, total = lax.fori_loop(0, theta.count, evaluate, (logs, nothing))
        log_q = total + rest_log_density - jnp.log1p(-theta.defensive_share)
        log_ratio = target.log_density - log_q
        ratio = jnp.exp(jnp.minimum(log_ratio, _LARGEST_LOG_RATIO))
        # The proposal's mass at each point. Where the ratio was capped, the target's mass is kept.
        log_mass = log_q + target.log_measure + jnp.maximum(log_ratio - _LARGEST_LOG_RATIO, 0)
        mass = jnp.minimum(jnp.exp(log_mass), size**-0.5)
        divergence = jnp.sum(mass * (ratio - 1) ** 2)
        # Flatter warps put more points in the tails, which a poor fit needs, as does the next fit.
        doubt = jnp.where(final, jnp.minimum(2 * divergence, 0.25), 0.7) * (index == rounds - 1)

        def refit(k: Array, fields: Any) -> Any:
            own_logs, (old, warped) = arrays.row((logs, fields), k)
            share = jnp.exp(own_logs - total)
            heights, significant = _reshaped(
                old, warped, in_frame(theta, k, lead), share, mass * share, ratio, index == 0
            )
            warped |= significant
            heights *= 1 - doubt / jnp.sqrt(3 + jnp.sum(warped).astype(doubt.dtype))
            return arrays.with_row(fields, k, (warps.from_heights(heights), warped))

        refitted = jnp.where(rounds > 0, theta.count, 0)
        tables, warped = lax.fori_loop(0, refitted, refit, (theta.warps, theta.warped))
        return theta._replace(warps=tables, warped=warped), divergence, log_q, logs

    blank = (jnp.zeros(shape, lead.dtype) for shape in ((), size, (slots, size)))
    return lax.fori_loop(0, jnp.maximum(rounds, 1), one_round, (theta, *blank))[:3]


def _reshaped(
    old: warps.Warp, warped: Array, y: Array, share: Array, mass: Array, ratio: Array, first: Array
) -> tuple[Array, Array]:
    """New log heights for all of a component's axes, and whether each gains from changing."""
    # The first round matches the marginals, because squares of a poor fit's ratios are too wild.
    power = jnp.where(first, 1, 2).astype(y.dtype)
    raised = jnp.where(first, ratio, ratio * jnp.minimum(ratio, 8))
    total = jnp.sum(mass) + 1e-30
    raised *= total / (jnp.sum(mass * raised) + 1e-30)
    noise = (
        jnp.sum(mass * jnp.minimum((raised - 1) ** 2, 50 * raised + 1)) / total / power**2 + 1e-4
    )
    terms = jnp.stack([jnp.where(mass > 0, share, 0), mass, mass * raised, mass * raised * mass], 1)
    count, below, above, squares = _sums_at_knots(y, terms)
    below += 1e-30
    # Where the target is absent, only the number of points says how sure that is.
    effective = jnp.minimum(count, 1.5 * above * below / (squares + 1e-30) + (above <= 0) * count)
    change = jnp.log(jnp.maximum(above / below, 1 / (1 + count / noise))) / power

    normal, prior = _reference_heights(y.dtype)
    root = jnp.sqrt(effective / (noise * (1 + normal**2 / 4)))
    tilt = old.log_heights - float(np.log(warps.SPACING / np.sqrt(2 * np.pi))) - prior
    tilt = jnp.where(warped[:, None], tilt, normal - prior)
    # A bend that the points have already forced, as at an edge, is cheaper to keep.
    overlap, bend, ridge = _matrices(y.dtype)
    stiffness = 1 / (
        ROUGHNESS**2 + jnp.where(first | (count[:, 1:-1] < 10), 0, matmul(tilt, bend.T) ** 2 / 2)
    )
    penalty = _banded(stiffness) + ridge[None]
    system = root[:, :, None] * overlap[None] * root[:, None, :] + penalty
    pull = root**2 * change - jnp.sum(penalty * tilt[:, None], 2)
    step = jax.scipy.linalg.cho_solve((lax.linalg.cholesky(system), True), pull[..., None])[..., 0]
    step = jnp.where(jnp.isfinite(step), step, 0)

    # The fewer points a knot has seen, the less it may fall below a normal's height.
    lowest = normal - 0.5 * jnp.log1p(count / noise) - 0.5
    heights = jnp.clip(prior + tilt + step, lowest, 2 - np.sqrt(-2 * normal) * 0.8)
    gain = jnp.sum(below * step**2, 1) / total
    evidence = jnp.sum(root**2 * step * (2 * change - step), 1)
    return heights, (gain > LEAST_GAIN + 0.01 * jnp.minimum(noise, 1)) & (evidence > LEAST_EVIDENCE)


def _banded(stiffness: Array) -> Array:
    """D.T @ diag(stiffness) @ D for each axis, where D takes second differences."""
    index = np.arange(warps.KNOTS)
    padded = jnp.pad(stiffness, ((0, 0), (2, 2)))[:, :, None]
    stencil = {0: 1, 1: -2, 2: 1}
    total: Any = 0
    for place, entry in stencil.items():
        # Row i meets the difference that starts at knot i - place.
        offset = index[None] - index[:, None] + place
        pattern: Any = sum(value * (offset == other) for other, value in stencil.items())
        total += padded[:, 2 - place : 2 - place + warps.KNOTS] * (entry * pattern[None]).astype(
            padded.dtype
        )
    return total


def _reference_heights(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """A normal's log heights, and those that a warp keeps to where it has no points to go by."""
    y = np.abs(np.linspace(-warps.EDGE, warps.EDGE, warps.KNOTS, dtype=dtype))[None]
    return -y * y / 2, -y * y / 2 + np.maximum(y - 2.5, 0) ** 2 / 2


def _matrices(dtype: Any) -> list[np.ndarray]:
    """How neighbouring hat functions overlap, second differences, and a slight pull to zero."""
    identity = np.eye(warps.KNOTS, dtype=dtype)
    overlap = (4 * identity + np.eye(warps.KNOTS, k=1) + np.eye(warps.KNOTS, k=-1)) / 6
    slope, bend = np.diff(identity, 1, axis=0), np.diff(identity, 2, axis=0)
    return [x.astype(dtype) for x in (overlap, bend, 0.003 * slope.T @ slope + 1e-6 * identity)]


def _sums_at_knots(y: Array, terms: Array) -> Array:
    """(terms, axes, knots): each of the (n, terms), summed under each axis's hat functions."""

    def one_axis(y: Array) -> Array:
        cell, fraction, _ = warps.locate(y)
        both = jnp.concatenate([terms * (1 - fraction[:, None]), terms * fraction[:, None]], 1)
        sums = (
            jnp.zeros((warps.KNOTS, both.shape[1]), y.dtype)
            .at[cell]
            .add(both, mode="promise_in_bounds", wrap_negative_indices=False)
        )
        left, right = jnp.split(sums, 2, axis=1)
        return left + jnp.roll(right, 1, axis=0)

    return lax.map(one_axis, y).transpose(2, 0, 1)
