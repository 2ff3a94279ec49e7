"""Fitting each component's warps to the target.

With the rest fixed, the variance is least when an axis's density is multiplied by the root of the
mean of (target / proposal)² at each place on it. That mean is taken as a ratio of two sums over the
same points, so its noise vanishes as the fit becomes exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...arrays import matmul
from ...families import warps
from ...families.warped_mixture import Proposal, component_log_density
from .history import Target

ROUNDS = 3
LEAST_GAIN = 3e-5
"""The relative variance that a warp's own corners add, which it must beat."""
_LARGEST_LOG_RATIO = 8.0


def fit(
    theta: Proposal, lead: Array, rest_log_density: Any, target: Target, rounds: Array
) -> tuple[Proposal, Array]:
    """`theta` with warps, and its chi-square divergence from the target. `lead` is (lead, n)."""
    slots, size = len(theta.shares), lead.shape[1]

    def one_round(index: Array, carry: Any) -> Any:
        theta = carry[0]

        def evaluate(k: Array, carry: Any) -> Any:
            logs, y = component_log_density(theta, k, lead)
            return carry[0].at[k].set(logs), carry[1].at[k].set(y), jnp.logaddexp(carry[2], logs)

        blank = (
            jnp.zeros((slots, size), lead.dtype),
            jnp.zeros((slots, *lead.shape), lead.dtype),
            jnp.full(size, -jnp.inf, lead.dtype),
        )
        logs, y, total = lax.fori_loop(0, theta.count, evaluate, blank)
        log_q = total + rest_log_density - jnp.log1p(-theta.defensive_share)
        log_ratio = target.log_density - log_q
        ratio = jnp.exp(jnp.minimum(log_ratio, _LARGEST_LOG_RATIO))
        # The proposal's mass at each point. Where the ratio was capped, the target's mass is kept.
        log_mass = log_q + target.log_measure + jnp.maximum(log_ratio - _LARGEST_LOG_RATIO, 0)
        mass = jnp.minimum(jnp.exp(log_mass), size**-0.5)

        def refit(k: Array, theta: Proposal) -> Proposal:
            share = jnp.exp(logs[k] - total)
            heights, significant = _reshaped(theta, k, y[k], share, mass, ratio)
            warped = jnp.where(index == 0, significant, theta.warped[k])
            new = jax.tree.map(lambda all_, one: all_.at[k].set(one), theta.warps, warps.from_heights(heights))
            return theta._replace(warps=new, warped=theta.warped.at[k].set(warped))

        refitted = jnp.where(index < rounds, theta.count, 0)
        return lax.fori_loop(0, refitted, refit, theta), jnp.sum(mass * (ratio - 1) ** 2)

    return lax.fori_loop(0, rounds + 1, one_round, (theta, jnp.zeros((), lead.dtype)))


def _reshaped(
    theta: Proposal, k: Array, y: Array, share: Array, mass: Array, ratio: Array
) -> tuple[Array, Array]:
    """New log heights for all of component k's axes, and whether each differs from a normal."""
    mass = mass * share
    square = ratio**2 * (jnp.sum(mass) / (jnp.sum(mass * ratio**2) + 1e-30))
    counted = jnp.where(mass > 0, share, 0)
    terms = jnp.stack([counted, mass, mass * square, mass**2], 1)
    count, below, above, below_squared = _sums_at_knots(y, terms)
    below += 1e-30
    noise = jnp.sum(mass * jnp.minimum((square - 1) ** 2, 100)) / (jnp.sum(mass) + 1e-30) / 4 + 1e-3

    # A knot with few points leans on its neighbours, and cannot fall far below a normal's height.
    confidence = count / (count + 4 * noise)
    change = 0.5 * jnp.log(jnp.maximum(above / below, 1 / (1 + count / noise)))
    distance = np.abs(np.subtract.outer(*[np.arange(warps.KNOTS, dtype=y.dtype)] * 2))
    kernel = np.exp(-1.5 * distance)
    nearby = matmul(confidence * change, kernel) / (matmul(confidence, kernel) + 1e-30)
    change = confidence * change + (1 - confidence) * nearby

    normal = warps.normal_heights()[None]
    current = theta.warps.log_heights[k] - float(np.log(warps.SPACING / np.sqrt(2 * np.pi)))
    current = jnp.where(theta.warped[k][:, None], current, normal)
    heights = jnp.maximum(current + change, normal - 0.5 * jnp.log1p(count / noise) - 0.5)

    total = jnp.sum(mass) + 1e-30
    gain = 1 - (jnp.sum(jnp.sqrt(above * below), 1) / total) ** 2
    by_chance = jnp.sum(jnp.minimum(noise * below_squared / below, below), 1) / total
    return heights, gain > 1.5 * by_chance + LEAST_GAIN


def _sums_at_knots(y: Array, terms: Array) -> Array:
    """(terms, axes, knots): each of the (n, terms), summed under each axis's hat functions."""
    knots = np.arange(warps.KNOTS, dtype=y.dtype)

    def one_axis(y: Array) -> Array:
        cell, fraction, _ = warps.locate(y)
        hats = jnp.maximum(1 - jnp.abs((cell.astype(y.dtype) + fraction)[None] - knots[:, None]), 0)
        return matmul(hats, terms)

    return lax.map(one_axis, y).transpose(2, 0, 1)
