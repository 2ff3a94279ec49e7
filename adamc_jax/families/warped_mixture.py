"""The proposal of the one-call tasks, on a standard normal space.

A point is z = Q (mean + frame @ y, rest). Q is one rotation that brings the directions that matter
to the `lead` first coordinates. There, each component has its own mean and frame, and each entry
of y is a standard normal or follows a warp. The other coordinates are independent normals. A
defensive component, N(0, spread² I), bounds the weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays
from ..arrays import Tree, matmul
from ..backend import sums
from ..backend.fusion import once
from ..noise import Draws, Needs
from ..noise.sobol import normal_quantile
from . import warps
from .base import Family
from .gaussian import LOG_TWO_PI
from .warps import Warp


class Rotation(NamedTuple):
    """Q = I - left @ right.T, a product of reflections. With no columns it is the identity."""

    left: Any
    right: Any

    def apply(self, points: Array) -> Array:
        return (
            points - matmul(self.left, matmul(self.right.T, points)) if self.left.size else points
        )

    def undo(self, points: Array) -> Array:
        return Rotation(self.right, self.left).apply(points)


class Proposal(NamedTuple):
    """The parameter. Components are on the leading axis, and the first `count` are in use."""

    count: Any
    shares: Any
    """They sum to one less the defensive share."""
    mean: Any
    frame: Any
    inverse_frame: Any
    log_determinant: Any
    warped: Any
    """(components, lead) booleans."""
    warps: Warp
    rest_mean: Any
    rest_scale: Any
    rotation: Rotation
    defensive_share: Any
    spread: Any
    handover: Any
    """0 to weight by the mixture's density. Otherwise see `_effective_log_density`."""


class WarpedMixture(Family):
    def __init__(self, dim: int, lead: int, components: int, rotates: bool) -> None:
        self.dim, self.lead, self.components, self.rotates = dim, lead, components, rotates

    @classmethod
    def fitting(cls, theta: Tree) -> "WarpedMixture":
        """The family that an earlier result's parameter belongs to."""
        (components, lead), (dim, reflections) = np.shape(theta[2]), np.shape(theta[10][0])
        return cls(dim, lead, components, reflections > 0)

    def default_theta(self) -> Proposal:
        """The nominal distribution."""
        slots, lead, rest = self.components, self.lead, self.dim - self.lead

        def full(value: Any, *shape: int) -> np.ndarray:
            return np.broadcast_to(value, shape).astype(arrays.real())

        frames, table = full(np.eye(lead), slots, lead, lead), full(0, slots, lead, warps.KNOTS)
        reflections = full(0, self.dim, lead * self.rotates)
        return Proposal(
            count=np.ones((), np.int32),
            shares=full(np.arange(slots) == 0, slots),
            mean=full(0, slots, lead),
            frame=frames,
            inverse_frame=frames,
            log_determinant=full(0, slots),
            warped=np.zeros((slots, lead), bool),
            warps=Warp(table, table),
            rest_mean=full(0, rest),
            rest_scale=full(1, rest),
            rotation=Rotation(reflections, reflections),
            defensive_share=full(0),
            spread=full(1),
            handover=full(0),
        )

    def as_theta(self, value: Tree) -> Proposal:
        template, structure = jax.tree.flatten(self.default_theta())
        leaves = jax.tree.leaves(value)
        if list(map(np.shape, leaves)) != list(map(np.shape, template)):
            raise ValueError("theta0 must be a result of a one-call task with as many inputs.")
        return jax.tree.unflatten(
            structure, [x.astype(t.dtype) for x, t in zip(leaves, template, strict=True)]
        )

    def is_valid(self, theta: Proposal) -> Array:
        return jnp.isfinite(theta.log_determinant).all()

    def point_shape(self, theta: Tree) -> Tree:
        return jax.ShapeDtypeStruct((self.dim,), arrays.real())

    @property
    def needs(self) -> Needs:
        return Needs(uniforms=1 + self.dim)

    def transform(self, theta: Proposal, draws: Draws) -> Array:
        return self.propose(theta, Draws(uniform=draws.uniform[:, None]))[0][:, 0]

    def log_prob(self, theta: Proposal, x: Array) -> Array:
        theta = jax.tree.map(jnp.asarray, theta)
        return jnp.logaddexp(*self._log_densities(theta, theta.rotation.undo(x[:, None])))[0]

    def propose(self, theta: Proposal, draws: Draws) -> tuple[Array, Array]:
        theta = jax.tree.map(jnp.asarray, theta)
        # The first Sobol coordinate is the best, and picks the component if there is a choice.
        alone = theta.count == 1
        picker = jnp.where(alone, draws.uniform[-1], draws.uniform[0])
        uniform = jnp.where(alone, draws.uniform[:-1], draws.uniform[1:])
        normal = once(lambda: normal_quantile(uniform), theta.count.astype(np.uint32))
        ends = matmul(np.tri(self.components, dtype=picker.dtype), theta.shares)
        picked = jnp.sum(ends[:, None] <= picker[None], 0, dtype=np.int32)
        row = jnp.minimum(picked, theta.count - 1)

        by_axis = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), (theta.warps, theta.warped))

        def warp_axis(axis: Array, y: Array) -> Array:
            tables, is_warped, own, plain = arrays.row((*by_axis, uniform, y), axis)
            warped = warps.quantile(tables, row, own)
            return arrays.with_row(y, axis, jnp.where(is_warped[row], warped, plain))

        y = lax.fori_loop(0, _axes_in_use(theta.warped.any(0)), warp_axis, normal[: self.lead])

        def place(k: Array, lead: Array) -> Array:
            mean, frame = arrays.row((theta.mean, theta.frame), k)
            placed = mean[:, None] + sums.times_columns(frame, y)
            return jnp.where((row == k)[None], placed, lead)

        points = lax.fori_loop(0, theta.count, place, y)
        if self.lead < self.dim:
            rest = theta.rest_mean[:, None] + theta.rest_scale[:, None] * normal[self.lead :]
            points = jnp.concatenate([points, rest])
        defends = picked >= theta.count
        points = jnp.where(defends[None], theta.spread * normal, points)
        log_q = _effective_log_density(*self._log_densities(theta, points), defends, theta.handover)
        return theta.rotation.apply(points), log_q

    def _log_densities(self, theta: Proposal, points: Array) -> tuple[Array, Array]:
        """The adapted and the defensive parts of the density, at rotated columns."""

        def add(k: Array, total: Array) -> Array:
            return jnp.logaddexp(total, component_log_density(theta, k, points[: self.lead]))

        nothing = jnp.full(points.shape[1], -jnp.inf, points.dtype)
        adapted = lax.fori_loop(0, theta.count, add, nothing) + self.rest_log_density(theta, points)
        defensive = normal_log_density(points / theta.spread) - self.dim * jnp.log(theta.spread)
        return adapted, defensive + jnp.log(theta.defensive_share)

    def rest_log_density(self, theta: Proposal, points: Array) -> Any:
        if self.lead == self.dim:
            return 0.0
        rest = (points[self.lead :] - theta.rest_mean[:, None]) / theta.rest_scale[:, None]
        return normal_log_density(rest) - jnp.sum(jnp.log(theta.rest_scale))


def _effective_log_density(
    adapted: Array, defensive: Array, defends: Array, handover: Array
) -> Array:
    """What each point's integrand is divided by, given the part that drew it.

    Any split of the integrand between the two parts is unbiased (Veach and Guibas, 1995). The usual
    one, by the mixture's density, lets the few defensive points carry full weights, and their noise
    then swamps a good fit. Here they take over only where the adapted density is below `handover`
    times theirs, by the power heuristic.
    """
    log_odds = jnp.where(
        handover > 0, 2 * (defensive - adapted + jnp.log(handover)), defensive - adapted
    )
    own = jnp.where(defends, defensive, adapted)
    return own + jnp.logaddexp(0, jnp.where(defends, -log_odds, log_odds))


def normal_log_density(points: Array) -> Array:
    """Of standard normal columns."""
    return -0.5 * (sums.total(points * points) + len(points) * LOG_TWO_PI)


def in_frame(theta: Proposal, k: Array, lead: Array) -> Array:
    """The columns of `lead` as component k's y."""
    mean, inverse = arrays.row((theta.mean, theta.inverse_frame), k)
    return sums.times_columns(inverse, lead - mean[:, None])


def component_log_density(theta: Proposal, k: Array, lead: Array) -> Array:
    """log (share * density) of component k at each column of `lead`."""
    log_shares, y = jnp.log(theta.shares) - theta.log_determinant, in_frame(theta, k, lead)
    heights, warped, log_share = arrays.row((theta.warps.log_heights, theta.warped, log_shares), k)

    def warp_axis(axis: Array, total: Array) -> Array:
        logs = warps.log_density(*arrays.row((heights, y), axis)) + LOG_TWO_PI / 2
        return total + jnp.where(arrays.row(warped, axis), logs, 0)

    plain = normal_log_density(jnp.where(warped[:, None], 0, y)) + log_share
    return lax.fori_loop(0, _axes_in_use(warped), warp_axis, plain)


def _axes_in_use(warped: Array) -> Array:
    """Loops over the axes stop after the last warped one."""
    return jnp.max(jnp.where(warped, np.arange(1, len(warped) + 1, dtype=np.int32), 0))
