"""The parameter of `WarpedMixture`, padded to the room that the family has."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..arrays import Tree, matmul
from . import warps
from .bends import Bends
from .products import Products, Stairs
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


class Theta(NamedTuple):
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
    """0 to weight by the whole density. Otherwise see `warped_mixture.effective_log_density`."""
    radius: Any = None
    """Neither the nominal distribution nor the target has mass to speak of beyond it."""
    bends: Bends | None = None
    """None where there is no room for any, as in a version 1 file."""
    products: Products | None = None
    """Likewise. If any are in use, the warped components are not."""


def as_named(value: Tree) -> Theta:
    """From the plain tuples of a file, with any leading axes, and with what version 1 left out."""
    theta = Theta(*value)
    if len(theta.warps) < len(Warp._fields):
        heights = theta.warps[0]
        even = np.broadcast_to(np.arange(warps.KNOTS, dtype=heights.dtype), heights.shape)
        theta = theta._replace(
            warps=Warp(heights, theta.warps[1], even), radius=np.full_like(theta.spread, np.inf)
        )
    table = theta.products and Products(*theta.products)
    return theta._replace(
        products=table and table._replace(stairs=table.stairs and Stairs(*table.stairs)),
        warps=Warp(*theta.warps),
        rotation=Rotation(*theta.rotation),
        bends=theta.bends and Bends(*theta.bends),
    )
