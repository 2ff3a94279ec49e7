"""From a fitted proposal to its padded parameter."""

from typing import Any

import numpy as np

from .base import Proposal
from .products import Steps, Tilts
from .theta import ProductTables, Room, Theta
from .warped import Warped
from .warps import EDGE, SPACING


def pack(proposal: Proposal, room: Room, dtype: Any) -> Theta:
    theta = room.nominal(dtype)
    fields = theta.defensive_share, theta.spread, theta.handover, theta.radius
    for field, value in zip(fields, proposal.defence, strict=True):
        field[()] = value
    if isinstance(proposal, Warped):
        _pack_warped(proposal, theta)
    else:
        assert theta.products and isinstance(proposal, Tilts | Steps)
        theta.count[()] = 0
        _pack_products(proposal, theta.products)
    return theta


def _pack_products(proposal: Tilts | Steps, table: ProductTables) -> None:
    count, adapted = len(proposal.shares), 1 - proposal.defence.share
    table.count[()], table.ends[:count] = count, np.cumsum(proposal.shares * adapted)
    if isinstance(proposal, Tilts):
        log_constants, table.linear[:count], quadratic = proposal.natural
        if quadratic is not None:
            table.scaled[()], table.quadratic[:count] = True, quadratic
    else:
        stairs = table.stairs
        assert stairs
        log_constants, own, bins = proposal.log_constants, proposal.stairs, len(proposal.edges) + 1
        stairs.edges[()], stairs.bins[:bins] = own.edges, own.bins
        # A bin starts just above its edge in the working precision too.
        stairs.bins[1:bins, 0] = np.nextafter(stairs.bins[: bins - 1, 1], np.inf)
        stairs.ends[:bins, :count], stairs.jumps[:bins, :count] = own.ends, own.jumps
    table.log_constants[:count] = log_constants + np.log(adapted)


def _pack_warped(proposal: Warped, theta: Theta) -> None:
    count = len(proposal.components)
    theta.count[()] = count
    theta.shares[:count] = proposal.shares * (1 - proposal.defence.share)
    for k, component in enumerate(proposal.components):
        theta.mean[k], theta.frame[k] = component.mean, component.frame
        theta.inverse_frame[k] = component.inverse
        theta.log_determinant[k] = component.log_determinant
        warps, axes = component.warps, component.warps.axes
        theta.warped[k, axes] = True
        theta.warps.knots[k, axes] = (warps.knots + EDGE) / SPACING
        theta.warps.log_heights[k, axes] = warps.log_heights + np.log(SPACING)
        theta.warps.cumulative[k, axes] = warps.cumulative
    if theta.bends is not None:
        theta.bends.ends[1 : count + 1] = np.cumsum([len(c.bends) for c in proposal.components])
        for i, bend in enumerate(bend for c in proposal.components for bend in c.bends):
            theta.bends.links[i], theta.bends.grid[i] = bend[:2], bend[2:4]
            theta.bends.coefficients[i] = bend.coefficients
    theta.rest_mean[:], theta.rest_scale[:] = proposal.rest_mean, proposal.rest_scale
    if proposal.axes.left.size:
        theta.rotation.left[:], theta.rotation.right[:] = proposal.axes
