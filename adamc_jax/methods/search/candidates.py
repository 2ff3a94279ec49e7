"""The proposals that a search can end with, and the race between them.

Adapting lowers the variance of independent samples, but may spoil the smoothness and the alignment
with the axes that Sobol points thrive on. So each kind of proposal is tried, and the one with the
least error on Sobol points wins.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import arrays
from ...arrays import matmul
from ...families.warped_mixture import Proposal, Rotation, WarpedMixture, normal_log_density
from ...results.result import PROPOSALS
from ...weights import Weights
from . import gaussians, warp_fit
from .gaussians import Gaussians
from .history import Target

NOMINAL, SHIFTED, PRODUCT, ROTATED, MIXTURE = range(len(PROPOSALS))
SLOTS = 64
"""Shares are multiples of 1 / SLOTS, so that each component gets whole Sobol nets."""
_PIECES = (8, 32)


class Purpose(NamedTuple):
    kind: Array
    defensive_slots: Array
    spread: Array
    exploring: Array
    """Whether to widen the components, even out their shares, and leave out the warps."""


class Race(NamedTuple):
    """For each kind of proposal."""

    laps: Any
    log_variance: Any
    """The sum over its laps of the predicted log relative variance."""


def build(
    family: WarpedMixture,
    purpose: Purpose,
    fitted: Gaussians,
    rotation: Rotation,
    target: Target,
    event: bool,
) -> tuple[Proposal, Array, Array]:
    """A proposal of the wanted kind, its chi-square divergence, and the kinds not worth a lap."""
    kind, lead, slot = purpose.kind, family.lead, np.arange(family.components)
    racing = purpose.defensive_slots == 1
    nominal = jax.tree.map(jnp.asarray, family.default_theta())
    rotation = arrays.select((kind != NOMINAL) & (kind != PRODUCT), rotation, nominal.rotation)
    points, weight, ess = rotation.undo(target.z), target.weight, target.ess

    tolerance = jnp.where(kind == PRODUCT, jnp.inf, 0.02 if family.rotates else 0.003)
    prior = arrays.einsum("k,kij->ij", fitted.weight, fitted.covariance)
    mean, covariance, _ = gaussians.estimate(points[:lead], weight, ess, prior, tolerance)
    single = Gaussians(np.int32(1), nominal.shares, mean[None], covariance[None])
    chosen = arrays.select((kind == MIXTURE) & (fitted.count > 1), fitted, single)

    pointless = _pointless(family, fitted, target, covariance, event)

    def add_frame(k: Array, frames: Any) -> Any:
        mean, covariance = arrays.row((chosen.mean, chosen.covariance), k)
        covariance = jnp.where(purpose.exploring, _widened(mean, covariance, event), covariance)
        axes, scale = _principal_axes(mean, covariance)
        if event:
            # Few points seldom show how far an event reaches, so its scales stay nearer to one.
            doubt = 40 / (40 + ess * arrays.row(chosen.weight, k))
            scale *= jnp.clip(scale**-doubt, 1, 3)
        scale = jnp.where(kind == SHIFTED, jnp.maximum(scale, 1), scale)
        return arrays.with_row(
            frames, k, (axes * scale[None], axes.T / scale[:, None], jnp.sum(jnp.log(scale)))
        )

    shares = jnp.where(purpose.exploring, chosen.weight**0.3, chosen.weight)
    # A shifted proposal is nowhere narrower than the nominal one, and needs no defence.
    defensive = jnp.where(kind == SHIFTED, 0, purpose.defensive_slots).astype(weight.dtype)
    theta = nominal._replace(
        count=chosen.count,
        shares=shares / jnp.sum(shares) * (1 - defensive / SLOTS),
        mean=chosen.mean,
        rotation=rotation,
        defensive_share=defensive / SLOTS,
        spread=purpose.spread,
    )
    if lead < family.dim:
        theta = theta._replace(**_fit_rest(points[lead:], weight, ess))
    blank = nominal.frame, nominal.inverse_frame, nominal.log_determinant
    frames = lax.fori_loop(0, chosen.count, add_frame, blank)
    theta = theta._replace(frame=frames[0], inverse_frame=frames[1], log_determinant=frames[2])
    # With nothing seen yet, only the defensive component's spread can help.
    blind = target.batch_ess.sum() == 0
    searching = nominal._replace(
        shares=nominal.shares / 4, defensive_share=0.75 + 0 * defensive, spread=purpose.spread
    )
    sound = jnp.isfinite(
        jnp.sum(theta.log_determinant) + jnp.sum(theta.mean) + jnp.sum(theta.frame)
    )
    theta = arrays.select(kind == NOMINAL, nominal, arrays.select(blind | ~sound, searching, theta))
    rounds = jnp.where(
        purpose.exploring | blind | ~sound | (kind <= SHIFTED), 0, jnp.where(racing, 4, 3)
    )
    rest = family.rest_log_density(theta, points)
    theta, divergence, log_q = warp_fit.fit(theta, points[:lead], rest, target, rounds, racing)
    defensive = jnp.where(
        racing & (rounds > 0),
        _best_defence(target, log_q, theta.spread),
        SLOTS * theta.defensive_share,
    )
    theta = theta._replace(
        shares=_whole_slots(theta.shares, slot < theta.count, SLOTS - defensive) / SLOTS,
        defensive_share=defensive / SLOTS,
    )
    # Where the fit is poor, the defensive points' noise costs little, and they are needed most.
    handover = jnp.where(divergence < 0.03, jnp.maximum(4 * divergence, 1 / 64), 0)
    return theta._replace(handover=jnp.where(racing, handover, 0)), divergence, pointless


def _best_defence(target: Target, log_q: Array, spread: Array) -> Array:
    """The defensive slots that minimise the variance, which is convex in them."""
    slots = np.array([1, 2, 4, 8, 16], log_q.dtype)[:, None]
    log_wide = normal_log_density(target.z / spread) - len(target.z) * jnp.log(spread)
    own, wide = (jnp.exp(jnp.minimum(x - target.log_density, 30))[None] for x in (log_q, log_wide))
    second_moment = matmul(1 / ((SLOTS - slots) * own + slots * wide + 1e-6), target.weight)
    # A search with few points may have missed a region altogether.
    fewest = jnp.clip(jnp.round(2000 / target.ess), 1, 20)
    return jnp.maximum(jnp.asarray(slots[:, 0])[jnp.argmin(second_moment)], fewest)


def _pointless(
    family: WarpedMixture, fitted: Gaussians, target: Target, covariance: Array, event: bool
) -> Array:
    variance, kind = jnp.diagonal(covariance), np.arange(len(PROPOSALS))
    # A wide proposal looks flawless on a batch that misses the mass.
    ratio = jnp.exp(jnp.minimum(target.log_density - normal_log_density(target.z), 30))
    rare = jnp.sum(target.weight * ratio) > 20
    narrow = jnp.sum(jnp.log(jnp.minimum(variance, 1))) < -4
    aligned = jnp.all(covariance == jnp.diag(variance)) & (not family.rotates)
    return (
        ((kind == NOMINAL) & rare)
        | ((kind == SHIFTED) & (narrow | event))
        | ((kind == ROTATED) & aligned)
        | ((kind == MIXTURE) & (fitted.count == 1))
    )


def _widened(mean: Array, covariance: Array, event: bool) -> Array:
    """Room to move. Beyond a level the points hug its edge, so an event needs room outwards."""
    covariance *= 1 + 0.5 / len(mean)
    if not event:
        return covariance
    outwards = mean / jnp.sqrt(jnp.sum(mean**2) + 0.01)
    variance = jnp.sum(outwards * matmul(covariance, outwards))
    lacking = jnp.clip(1 - variance, 0, 15 * variance)
    return covariance + lacking * outwards[:, None] * outwards[None]


def _principal_axes(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """Axes and scales, with the least nominal first: Sobol's first coordinates are its best."""
    identity = np.eye(len(mean), dtype=mean.dtype)
    axes, variance = lax.linalg.eigh(covariance, symmetrize_input=False)
    diagonal = jnp.all(covariance * (1 - identity) == 0)
    axes = jnp.where(diagonal, identity, axes)
    variance = jnp.where(diagonal, jnp.diagonal(covariance), variance)
    variance = jnp.maximum(variance, jnp.finfo(mean.dtype).eps * variance.max())
    departure = matmul(mean, axes) ** 2 + variance - 1 - jnp.log(variance)
    order = jnp.argsort(-departure, stable=True)
    return axes[:, order], jnp.sqrt(variance[order])


def _whole_slots(weight: Array, used: Array, total: Array) -> Array:
    """Whole numbers, each at least one if `used`, that sum to `total`."""
    extra = weight / jnp.sum(weight) * total - 1
    extra = jnp.where(used, jnp.maximum(extra, 1e-6), 0)
    extra *= (total - jnp.sum(used).astype(weight.dtype)) / jnp.sum(extra)
    ends = jnp.round(matmul(np.tri(len(weight), dtype=weight.dtype), extra))
    return ends - jnp.pad(ends[:-1], (1, 0)) + used.astype(weight.dtype)


def _fit_rest(points: Array, weight: Array, ess: Array) -> dict[str, Array]:
    """Normals for the trailing coordinates: their own where that shows, and otherwise shared."""
    mean = matmul(points, weight)
    variance = (ess * matmul((points - mean[:, None]) ** 2, weight) + 3) / (ess + 2)
    centre, unit = mean.mean(keepdims=True), variance.mean(keepdims=True)
    nominal = gaussians.is_idle(centre, unit, ess * len(mean) / 3)
    centre, unit = jnp.where(nominal, 0, centre), jnp.where(nominal, 1, unit)
    alike = gaussians.is_idle(mean, variance, ess / 1.5, centre, unit)
    return {
        "rest_mean": jnp.where(alike, centre, mean),
        "rest_scale": jnp.sqrt(jnp.where(alike, unit, variance)),
    }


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


def leader(race: Race, allowed: Array, optimistic: Array) -> Array:
    """The best kind so far. While `optimistic`, one with few laps has the benefit of the doubt."""
    laps = jnp.maximum(race.laps, 1)
    score = race.log_variance / laps - jnp.where(optimistic, 3 / laps, 0)
    untried = jnp.where(optimistic, -1e4, 1e4) - np.arange(len(PROPOSALS), dtype=laps.dtype)
    return jnp.argmin(jnp.where(allowed, jnp.where(race.laps > 0, score, untried), jnp.inf)).astype(
        np.int32
    )
