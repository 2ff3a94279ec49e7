"""The proposal of the one-call tasks, on a standard normal space.

A point is z = Q (bends(mean + frame @ y), rest). Q is one rotation that brings the directions that
matter to the `lead` first coordinates. There, each component has its own mean, frame and bends, and
each entry of y is a standard normal or follows a warp. The other coordinates are independent
normals. Where the mass lies along too many directions for that, a mixture of `products` takes the
place of these components. A defensive one, N(0, spread² I), bounds the weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays
from ..arrays import Tree
from ..backend import sums
from ..backend.fusion import branch, once
from ..noise import Draws, Needs
from ..noise.sobol import normal_quantile
from . import bends, products, warps
from .base import Family
from .bends import Bends
from .gaussian import LOG_TWO_PI
from .products import Products
from .warped_theta import Rotation, Theta, as_named
from .warps import Warp


class Usage(NamedTuple):
    """The lengths of the loops, and the branches that are taken."""

    components: int
    axes: int
    bends: int
    """The most in one component."""
    products: int
    scaled: bool
    edges: int


class WarpedMixture(Family):
    """The sizes are the room that theta has. Loops cover only the part of it that is in use."""

    usage: Usage | None = None
    """If it is given, the program serves only a theta that uses this much."""

    def __init__(
        self,
        dim: int,
        lead: int,
        components: int,
        reflections: int,
        bends: int,
        products: int = 0,
        bins: int = 0,
    ) -> None:
        self.dim, self.lead, self.components = dim, lead, components
        self.reflections, self.bends, self.products, self.bins = reflections, bends, products, bins

    @classmethod
    def fitting(cls, value: Tree) -> tuple["WarpedMixture", Theta]:
        """The family of an earlier result's parameter, and that in working precision."""
        theta = as_named(value)
        (components, lead), (dim, reflections) = theta.mean.shape, theta.rotation.left.shape
        table, bent = theta.products, len(theta.bends.grid) if theta.bends else 0
        sizes = (len(table.ends), len(table.stairs.bins) if table.stairs else 0) if table else ()
        family = cls(dim, lead, components, reflections, bent, *sizes)
        return family, jax.tree.map(lambda x, t: x.astype(t.dtype), theta, family.default_theta())

    @property
    def is_full(self) -> bool:
        """Whether the components span every input."""
        return self.lead == self.dim

    def default_theta(self) -> Theta:
        return self.nominal(arrays.real())

    def nominal(self, dtype: Any) -> Theta:
        """The nominal distribution, in arrays that can be written to."""
        slots, lead, rest = self.components, self.lead, self.dim - self.lead

        def zeros(*shape: int, dtype: Any = dtype) -> np.ndarray:
            return np.zeros(shape, dtype)

        table = Bends(
            ends=zeros(slots + 1, dtype=np.int32),
            links=zeros(self.bends, 2, dtype=np.int32),
            grid=zeros(self.bends, 2),
            coefficients=zeros(self.bends, 2, bends.TERMS),
        )
        theta = Theta(
            count=np.ones((), np.int32),
            shares=zeros(slots),
            mean=zeros(slots, lead),
            frame=zeros(slots, lead, lead),
            inverse_frame=zeros(slots, lead, lead),
            log_determinant=zeros(slots),
            warped=zeros(slots, lead, dtype=bool),
            warps=Warp(*zeros(3, slots, lead, warps.KNOTS)),
            rest_mean=zeros(rest),
            rest_scale=np.ones(rest, dtype),
            rotation=Rotation(zeros(self.dim, self.reflections), zeros(self.dim, self.reflections)),
            defensive_share=zeros(),
            spread=np.ones((), dtype),
            handover=zeros(),
            radius=np.full((), np.inf, dtype),
            bends=table if self.bends else None,
        )
        if self.products:
            theta = theta._replace(
                products=products.unused(self.dim, self.products, self.bins, dtype)
            )
        theta.shares[0], theta.frame[0], theta.inverse_frame[0] = 1, np.eye(lead), np.eye(lead)
        return theta

    def as_theta(self, value: Tree) -> Theta:
        family, theta = self.fitting(value)
        if family.dim != self.dim:
            raise ValueError("theta must be a result's, from a one-call task with as many inputs.")
        return theta

    def specialised(self, theta: Theta) -> Self:
        table = theta.products
        usage = Usage(
            components=int(theta.count),
            axes=int(np.flatnonzero(theta.warped.any(0)).max(initial=-1)) + 1,
            bends=int(np.diff(theta.bends.ends).max(initial=0)) if theta.bends else 0,
            products=int(table.count) if table else 0,
            scaled=bool(table and table.scaled),
            edges=int(table.stairs.edges) if table and table.stairs else 0,
        )
        return self._with(usage=usage)

    def _known(self, theta: Theta) -> Theta:
        """In JAX's arrays, but for the counts that are constants of the program."""
        theta, usage = jax.tree.map(jnp.asarray, theta), self.usage
        if usage is None:
            return theta
        if table := theta.products:
            stairs = table.stairs and table.stairs._replace(edges=np.int32(usage.edges))
            table = table._replace(
                count=np.int32(usage.products), scaled=usage.scaled, stairs=stairs
            )
        return theta._replace(count=np.int32(usage.components), products=table)

    def _axes_in_use(self, warped: Array) -> Any:
        """Loops over the axes stop after the last warped one."""
        if self.usage:
            return np.int32(self.usage.axes)
        return jnp.max(jnp.where(warped, np.arange(1, len(warped) + 1, dtype=np.int32), 0))

    @property
    def _most_bends(self) -> int | None:
        return self.usage.bends if self.usage else None

    def is_valid(self, theta: Theta) -> Array:
        return jnp.isfinite(theta.log_determinant).all()

    def point_shape(self, theta: Tree) -> Tree:
        return jax.ShapeDtypeStruct((self.dim,), arrays.real())

    @property
    def needs(self) -> Needs:
        return Needs(uniforms=1 + self.dim)

    def transform(self, theta: Theta, draws: Draws) -> Array:
        return self.propose(theta, Draws(uniform=draws.uniform[:, None]))[0][:, 0]

    def log_prob(self, theta: Theta, x: Array) -> Array:
        theta = self._known(theta)
        z = x[:, None]
        adapted = _either(
            theta,
            lambda table: products.log_ratio(table, z) + _normal_log_density(z),
            lambda: self._warped_log_density(theta, theta.rotation.undo(z)),
        )
        return jnp.logaddexp(adapted, _defensive_log_density(theta, z))[0]

    def propose(self, theta: Theta, draws: Draws) -> tuple[Array, Array]:
        theta = self._known(theta)
        # The first Sobol coordinate is the best, and picks the component if there is a choice.
        alone = theta.count + (theta.products.count if theta.products else 0) == 1
        picker = jnp.where(alone, draws.uniform[-1], draws.uniform[0])
        uniform = jnp.where(alone, draws.uniform[:-1], draws.uniform[1:])
        normal = once(lambda: normal_quantile(uniform), theta.count.astype(np.uint32))
        z, adapted, defends = _either(
            theta,
            lambda table: _draw_product(table, theta.spread, picker, uniform, normal),
            lambda: self._draw_warped(theta, picker, uniform, normal),
        )
        defensive = _defensive_log_density(theta, z)
        return z, effective_log_density(adapted, defensive, defends, theta.handover, jnp)

    def _draw_warped(self, theta: Theta, picker: Array, uniform: Array, normal: Array) -> Any:
        """The points, the adapted part of their density, and whether the defence drew them."""

        def pass_share(k: Array, carry: Any) -> Any:
            end = carry[0] + arrays.row(theta.shares, k)
            return end, carry[1] + (end <= picker).astype(np.int32)

        start = jnp.zeros((), picker.dtype), jnp.zeros(picker.shape, np.int32)
        picked = lax.fori_loop(0, theta.count, pass_share, start)[1]
        row = jnp.minimum(picked, theta.count - 1)

        def warp_axis(axis: Array, y: Array) -> Array:
            own, plain = arrays.row((uniform, y), axis)
            table = row * self.lead + axis
            warped = theta.warped.ravel().at[table].get(mode="promise_in_bounds")
            return arrays.with_row(
                y, axis, jnp.where(warped, warps.quantile(theta.warps, table, own), plain)
            )

        y = lax.fori_loop(0, self._axes_in_use(theta.warped.any(0)), warp_axis, normal[: self.lead])

        def place(k: Array, lead: Array) -> Array:
            mean, frame = arrays.row((theta.mean, theta.frame), k)
            placed = mean[:, None] + sums.times_columns(frame, y)
            if theta.bends is not None:
                placed = bends.apply(theta.bends, k, placed, self._most_bends)
            return jnp.where((row == k)[None], placed, lead)

        points = lax.fori_loop(0, theta.count, place, y)
        if not self.is_full:
            rest = theta.rest_mean[:, None] + theta.rest_scale[:, None] * normal[self.lead :]
            points = jnp.concatenate([points, rest])
        defends = picked >= theta.count
        points = jnp.where(defends[None], theta.spread * normal, points)
        return theta.rotation.apply(points), self._warped_log_density(theta, points), defends

    def is_remote(self, theta: Theta, x: Array) -> Array:
        return sums.total(x * x) > theta.radius**2

    def _warped_log_density(self, theta: Theta, points: Array) -> Array:
        """At rotated columns."""

        def add(k: Array, total: Array) -> Array:
            return jnp.logaddexp(total, self._component_log_density(theta, k, points[: self.lead]))

        nothing = jnp.full(points.shape[1], -jnp.inf, points.dtype)
        return lax.fori_loop(0, theta.count, add, nothing) + self._rest_log_density(theta, points)

    def _component_log_density(self, theta: Theta, k: Array, lead: Array) -> Array:
        """log (share * density) of component k at each column of `lead`."""
        stretch: Any = 0.0
        if theta.bends is not None:
            lead, stretch = bends.undo(theta.bends, k, lead, self._most_bends)
        mean, inverse = arrays.row((theta.mean, theta.inverse_frame), k)
        y = sums.times_columns(inverse, lead - mean[:, None])
        log_shares = jnp.log(theta.shares) - theta.log_determinant
        warped, log_share = arrays.row((theta.warped, log_shares), k)

        def warp_axis(axis: Array, total: Array) -> Array:
            logs = (
                warps.log_density(theta.warps, k * len(y) + axis, arrays.row(y, axis))
                + LOG_TWO_PI / 2
            )
            return total + jnp.where(arrays.row(warped, axis), logs, 0)

        plain = _normal_log_density(jnp.where(warped[:, None], 0, y)) + log_share - stretch
        logs = lax.fori_loop(0, self._axes_in_use(warped), warp_axis, plain)
        # Undoing a bend far from its component can overflow.
        return jnp.where(logs > -jnp.inf, logs, -jnp.inf)

    def _rest_log_density(self, theta: Theta, points: Array) -> Any:
        if self.is_full:
            return 0.0
        rest = (points[self.lead :] - theta.rest_mean[:, None]) / theta.rest_scale[:, None]
        return _normal_log_density(rest) - jnp.sum(jnp.log(theta.rest_scale))


def _either(theta: Theta, of_products: Callable[[Products], Any], warped: Callable[[], Any]) -> Any:
    if (table := theta.products) is None:
        return warped()
    return branch(table.count > 0, lambda: of_products(table), warped)


def _draw_product(
    table: Products, spread: Array, picker: Array, uniform: Array, normal: Array
) -> Any:
    picked = products.pick(table, picker)
    defends = picked >= table.count
    z = jnp.where(defends[None], spread * normal, products.place(table, picked, uniform, normal))
    return z, products.log_ratio(table, z) + _normal_log_density(z), defends


def _defensive_log_density(theta: Theta, z: Array) -> Array:
    normal = _normal_log_density(z / theta.spread) - len(z) * jnp.log(theta.spread)
    return normal + jnp.log(theta.defensive_share)


def effective_log_density(
    adapted: Any, defensive: Any, defends: Any, handover: Any, xp: Any
) -> Any:
    """What each point's integrand is divided by, given the part that drew it.

    Any split of the integrand between the two parts is unbiased (Veach and Guibas, 1995). The usual
    one, by the mixture's density, lets the few defensive points carry full weights, and their noise
    then swamps a good fit. Here they take over only where the adapted density is below `handover`
    times theirs, by the power heuristic.
    """
    log_odds = xp.where(
        handover > 0, 2 * (defensive - adapted + xp.log(handover)), defensive - adapted
    )
    own = xp.where(defends, defensive, adapted)
    return own + xp.logaddexp(0, xp.where(defends, -log_odds, log_odds))


def _normal_log_density(points: Array) -> Array:
    """Of standard normal columns."""
    return -0.5 * (sums.total(points * points) + len(points) * LOG_TWO_PI)
