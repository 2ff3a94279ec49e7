"""Building each kind of proposal that a search can end with."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ... import arrays
from ...arrays import matmul
from ...families.warped_mixture import Proposal, Rotation, WarpedMixture, normal_log_density
from ...results.result import PROPOSALS
from . import gaussians, warp_fit
from .gaussians import Gaussians
from .history import Target

NOMINAL, SHIFTED, PRODUCT, ROTATED, MIXTURE = range(len(PROPOSALS))
SLOTS = 64
"""Shares are multiples of 1 / SLOTS, so that each component gets whole Sobol nets."""
EXPLORING_SLOTS = 12
"""The defensive component's, until the race."""


class Purpose(NamedTuple):
    kind: Array
    exploring: Array
    """Whether to widen the components, even out their shares, and leave out the warps."""
    racing: Array
    """Whether the proposal is fit for the estimate. If not, it gathers points for the next fit."""
    spread: Array
    """Of the defensive component."""


def build(
    family: WarpedMixture,
    purpose: Purpose,
    fitted: Gaussians,
    rotation: Rotation,
    target: Target,
    event: bool,
) -> tuple[Proposal, Array, Array]:
    """A proposal, its chi-square divergence, and the covariance of one Gaussian for the target."""
    kind, racing, lead = purpose.kind, purpose.racing, family.lead
    nominal = jax.tree.map(jnp.asarray, family.default_theta())
    rotation = arrays.select((kind != NOMINAL) & (kind != PRODUCT), rotation, nominal.rotation)
    points, weight, ess = rotation.undo(target.z), target.weight, target.ess

    tolerance = jnp.where(kind == PRODUCT, jnp.inf, 0.02 if family.rotates else 0.003)
    prior = arrays.einsum("k,kij->ij", fitted.weight, fitted.covariance)
    mean, covariance, _ = gaussians.estimate(points[:lead], weight, ess, prior, tolerance)
    single = Gaussians(np.int32(1), nominal.shares, mean[None], covariance[None])
    chosen = arrays.select((kind == MIXTURE) & (fitted.count > 1), fitted, single)
    theta = _from_gaussians(nominal._replace(rotation=rotation), chosen, purpose, ess, event)
    if lead < family.dim:
        theta = theta._replace(**_fit_rest(points[lead:], weight, ess))

    # With nothing seen yet, or a fit that broke down, only the defensive component can help.
    numbers = jnp.sum(theta.log_determinant) + jnp.sum(theta.mean) + jnp.sum(theta.frame)
    lost = (target.batch_ess.sum() == 0) | ~jnp.isfinite(numbers)
    searching = nominal._replace(
        shares=nominal.shares / 4, defensive_share=jnp.full_like(ess, 0.75), spread=purpose.spread
    )
    theta = arrays.select(kind == NOMINAL, nominal, arrays.select(lost, searching, theta))

    warping = ~(purpose.exploring | lost | (kind <= SHIFTED))
    rounds = jnp.where(warping, jnp.where(racing, 4 if event else 7, 3), 0)
    rest = family.rest_log_density(theta, points)
    theta, divergence, log_q = warp_fit.fit(theta, points[:lead], rest, target, rounds, racing)

    best = _best_defence(target, log_q, theta.spread)
    defensive = jnp.where(racing & warping, best, SLOTS * theta.defensive_share)
    used = np.arange(family.components) < theta.count
    # Where the fit is poor, the defensive points' noise costs little, and they are needed most.
    handover = jnp.where(racing & (divergence < 0.03), jnp.maximum(4 * divergence, 1 / 64), 0)
    theta = theta._replace(
        shares=_whole_slots(theta.shares, used, SLOTS - defensive) / SLOTS,
        defensive_share=defensive / SLOTS,
        handover=handover,
    )
    return theta, divergence, covariance


def _from_gaussians(
    blank: Proposal, chosen: Gaussians, purpose: Purpose, ess: Array, event: bool
) -> Proposal:
    shifted = purpose.kind == SHIFTED

    def add_frame(k: Array, frames: Any) -> Any:
        weight, mean, covariance = arrays.row(chosen[1:], k)
        covariance = jnp.where(purpose.exploring, _widened(mean, covariance, event), covariance)
        axes, scale = _principal_axes(mean, covariance)
        if event:
            # Few points seldom show how far an event reaches, so its scales stay nearer to one.
            scale *= jnp.clip(scale ** -(40 / (40 + ess * weight)), 1, 3)
        scale = jnp.where(shifted, jnp.maximum(scale, 1), scale)
        frame = axes * scale[None], axes.T / scale[:, None], jnp.sum(jnp.log(scale))
        return arrays.with_row(frames, k, frame)

    frames = blank.frame, blank.inverse_frame, blank.log_determinant
    frame, inverse_frame, log_determinant = lax.fori_loop(0, chosen.count, add_frame, frames)
    shares = jnp.where(purpose.exploring, chosen.weight**0.3, chosen.weight)
    # A shifted proposal is nowhere narrower than the nominal one, and needs no defence.
    slots = jnp.where(shifted, 0, jnp.where(purpose.racing, 1, EXPLORING_SLOTS))
    defensive = slots.astype(shares.dtype) / SLOTS
    return blank._replace(
        count=chosen.count,
        shares=shares / jnp.sum(shares) * (1 - defensive),
        mean=chosen.mean,
        frame=frame,
        inverse_frame=inverse_frame,
        log_determinant=log_determinant,
        defensive_share=defensive,
        spread=purpose.spread,
    )


def _best_defence(target: Target, log_q: Array, spread: Array) -> Array:
    """The defensive slots that minimise the variance, which is convex in them."""
    slots = np.array([1, 2, 4, 8, 16], log_q.dtype)[:, None]
    log_wide = normal_log_density(target.z / spread) - len(target.z) * jnp.log(spread)
    own, wide = (jnp.exp(jnp.minimum(x - target.log_density, 30))[None] for x in (log_q, log_wide))
    second_moment = matmul(1 / ((SLOTS - slots) * own + slots * wide + 1e-6), target.weight)
    # A search with few points may have missed a region altogether.
    fewest = jnp.clip(jnp.round(2000 / target.ess), 1, 20)
    return jnp.maximum(jnp.asarray(slots[:, 0])[jnp.argmin(second_moment)], fewest)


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


def _fit_rest(points: Array, weight: Array, ess: Array) -> dict[str, Any]:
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
