"""From a padded parameter to a proposal that can be drawn from, on the host or in a program.

Such a proposal has only what draws and densities read, so it cannot be refitted or widened.
"""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..arrays import power_below
from ..backend.namespace import Padded, namespace
from .base import Defence, Proposal
from .bends import Bend
from .products import Natural, Steps, Tilts
from .theta import BLOCK, Room, Theta
from .warped import Axes, Component, Warped
from .warps import EDGE, SPACING, Warps

T = TypeVar("T")


class Structure(NamedTuple):
    """What a program must know of its theta. It has no code for a part that is absent."""

    form: type[Proposal]
    components: int
    """At most, as are the next four: a component's axes of each kind and its bends, and edges."""
    warped_axes: int = 0
    plain_axes: int = 0
    bends: int = 0
    edges: int = 0
    defended: bool = True
    rotated: bool = False
    scaled: bool = True
    """Whether tilts have scales, or the axes beyond the leading ones differ from nominal."""
    constant_loops: bool = False
    """Whether each loop runs to its most, and not to what theta holds."""

    @classmethod
    def of(cls, theta: Theta) -> "Structure":
        """With exact sizes, which suit the host and an accelerator."""
        table, shared = theta.products, {"defended": bool(theta.defensive_share > 0)}
        if table and table.count:
            edges = int(table.stairs.edges) if table.stairs else 0
            form, sizes = Steps if edges else Tilts, {"edges": edges, "scaled": bool(table.scaled)}
            return cls(form, int(table.count), **sizes, **shared, constant_loops=True)  # type: ignore[arg-type]
        count = int(theta.count)
        warped = theta.warped[:count].sum(1)
        return cls(
            Warped,
            count,
            warped_axes=int(warped.max()),
            plain_axes=int(theta.warped.shape[1] - warped.min()),
            bends=int(np.diff(theta.bends.ends).max(initial=0)) if theta.bends else 0,
            defended=shared["defended"],
            rotated=bool(theta.rotation.left.any()),
            scaled=bool(theta.rest_mean.any() or (theta.rest_scale != 1).any()),
            constant_loops=True,
        )

    @classmethod
    def widest(cls, form: type[Proposal], room: Room) -> "Structure":
        """One that serves any theta of this form."""
        if form is Warped:
            sizes = room.components, room.lead, room.lead, room.bends
            return cls(form, *sizes, rotated=room.reflections > 0, scaled=not room.is_full)
        return cls(form, room.products) if form is Tilts else cls(form, BLOCK, edges=room.bins - 1)

    def rounded(self, room: Room) -> "Structure":
        """One that also serves similar proposals, so that another key seldom compiles again."""
        widest = Structure.widest(self.form, room)
        looped = self.form is Warped and self.components > 1
        components = widest.components if looped else power_below(2 * self.components - 1)
        return self._replace(
            components=min(components, widest.components),
            warped_axes=widest.warped_axes * bool(self.warped_axes),
            plain_axes=widest.plain_axes * bool(self.plain_axes),
            bends=widest.bends * bool(self.bends),
            edges=widest.edges,
            constant_loops=False,
        )

    def turns(self, most: int) -> int | None:
        return most if self.constant_loops else None


def on_host(theta: Theta) -> Proposal:
    """In float64, whatever the working precision."""

    def widened(leaf: Any) -> Any:
        return np.asarray(leaf, float if leaf.dtype.kind == "f" else leaf.dtype)

    theta, table = jax.tree.map(np.asarray, theta), theta.products
    wide = jax.tree.map(widened, theta._replace(products=None))
    if table and len(table.ends) > BLOCK:
        single = {"linear": np.asarray(table.linear), "quadratic": np.asarray(table.quadratic)}
        table = jax.tree.map(widened, table._replace(linear=None, quadratic=None))._replace(
            **single
        )
    else:
        table = jax.tree.map(widened, table)
    return unpack(wide._replace(products=table), Structure.of(theta))


def unpack(theta: Theta, structure: Structure) -> Proposal:
    """It uses the namespace of theta's arrays."""
    table, most = theta.products, structure.components
    if structure.form is Warped:
        count, shares, own = theta.count, theta.shares[:most], _warped(theta, structure)
    else:
        assert table
        xp, ends = namespace(table.ends), table.ends[:most]
        shares = xp.where(ends < 2, ends - xp.concatenate([0 * ends[:1], ends[:-1]]), 0)
        count, own = table.count, _products(theta, structure)
    return _preset(
        structure.form,
        count=most if most == 1 or structure.constant_loops else count,
        shares=shares / shares.sum(),
        defence=Defence(theta.defensive_share, theta.spread, theta.handover, theta.radius),
        is_defended=structure.defended,
        **own,
    )


def _preset(kind: type[T], **values: Any) -> T:
    """An instance with these attributes, in place of the fields that it would derive them from."""
    made = object.__new__(kind)
    vars(made).update(values)
    return made


def _products(theta: Theta, structure: Structure) -> dict[str, Any]:
    table, most, xp = theta.products, structure.components, namespace(theta.spread)
    assert table
    log_constants = table.log_constants[:most] - xp.log1p(-theta.defensive_share)
    if structure.form is Tilts:
        quadratic = table.quadratic[:most] if structure.scaled else None
        return {"natural": Natural(log_constants, table.linear[:most], quadratic)}
    stairs = table.stairs
    assert stairs
    ends, jumps = (tables[:, :most].copy() for tables in (stairs.ends, stairs.jumps))
    return {
        "log_constants": log_constants,
        "stairs": stairs._replace(ends=ends, jumps=jumps),
        "edge_numbers": xp.sequence(stairs.edges, lambda e: e, structure.turns(structure.edges)),
    }


def _warped(theta: Theta, structure: Structure) -> dict[str, Any]:
    xp, most, dim = namespace(theta.mean), structure.components, len(theta.rotation.left)
    axes = theta.rotation if structure.rotated else Axes.original(dim)
    if most > 1:
        numbered = xp.sequence(
            theta.count, lambda k: (k, _component(theta, k, structure)), structure.turns(most)
        )
    else:
        alone = _component(theta, np.int32(0), structure)
        if structure.rotated and len(alone.mean) == dim and not structure.bends:
            alone, axes = _rotated(alone, axes), Axes.original(dim)
        numbered = ((np.int32(0), alone),)
    return {
        "numbered": numbered,
        "axes": axes,
        "rest_mean": theta.rest_mean,
        "rest_scale": theta.rest_scale,
        "has_nominal_rest": not structure.scaled,
    }


def _rotated(component: Component, axes: Axes) -> Component:
    """With the rotation taken into its frame, so that a draw needs one product and not three."""
    turned = {
        "mean": axes.apply(component.mean[:, None])[:, 0],
        "frame": axes.apply(component.frame),
        "inverse": axes.apply(component.inverse.T).T,
    }
    return _preset(Component, **vars(component) | turned)


def _component(theta: Theta, k: Any, structure: Structure) -> Component:
    xp = namespace(theta.mean)
    return _preset(
        Component,
        mean=xp.rows(theta.mean, k),
        frame=xp.rows(theta.frame, k),
        inverse=xp.rows(theta.inverse_frame, k),
        log_determinant=xp.rows(theta.log_determinant, k),
        groups=_groups(theta, k, structure) if structure.warped_axes else None,
        bends=_bends(theta, k, structure) if structure.bends else (),
    )


def _groups(theta: Theta, k: Any, structure: Structure) -> tuple[Any, Any]:
    xp = namespace(theta.mean)

    def warps(axes: Any) -> Warps:
        log_heights, cumulative, knots = (xp.rows(xp.rows(x, k), axes) for x in theta.warps)
        return Warps(axes, knots * SPACING - EDGE, log_heights - math.log(SPACING), cumulative)

    is_warped = xp.rows(theta.warped, k)
    plain = structure.plain_axes and xp.row_groups(
        ~is_warped, structure.turns(structure.plain_axes)
    )
    plain = plain or ()
    warped = xp.row_groups(is_warped, structure.turns(structure.warped_axes))
    if isinstance(warped, Padded):
        return plain, warped._replace(item=lambda i: warps(warped.item(i)))
    return plain, tuple(map(warps, warped))


def _bends(theta: Theta, k: Any, structure: Structure) -> Any:
    xp, table = namespace(theta.mean), theta.bends
    assert table
    first, end = xp.rows(table.ends, k), xp.rows(table.ends, k + 1)

    def bend(index: Any) -> Bend:
        links, grid, coefficients = (xp.rows(x, first + index) for x in table[1:])
        return Bend(links[0], links[1], grid[0], grid[1], coefficients)

    return xp.sequence(end - first, bend, structure.turns(structure.bends))
