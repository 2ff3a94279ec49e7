"""Between the search's proposal and the engine's padded parameter."""

import dataclasses
from typing import Any

import numpy as np

from ..families.products import Products
from ..families.warped_mixture import WarpedMixture
from ..families.warped_theta import Theta
from ..families.warps import EDGE, SPACING
from .products import Steps, Tilts, bin_ends, nominal_chances
from .proposal import Defence, Proposal
from .warped import Axes, Bend, Component, Warped, Warps


def pack(proposal: Proposal, family: WarpedMixture, dtype: Any) -> Theta:
    theta = family.nominal(dtype)
    for field, value in zip(_defence(theta), proposal.defence, strict=True):
        field[()] = value
    if isinstance(proposal, Warped):
        _pack_warped(proposal, theta)
    else:
        assert theta.products and isinstance(proposal, Tilts | Steps)
        theta.count[()] = 0
        _pack_products(proposal, theta.products)
    return theta


def _pack_products(proposal: Tilts | Steps, table: Products) -> None:
    count, shares = len(proposal.shares), proposal.shares * (1 - proposal.defence.share)
    table.count[()], table.ends[:count] = count, np.cumsum(shares)
    if isinstance(proposal, Tilts):
        table.linear[:count] = proposal.mean / proposal.scale**2
        table.quadratic[:count] = (1 - proposal.scale**-2) / 2
        table.scaled[()] = proposal.is_scaled
        # The constants must normalise the rounded coefficients.
        table.log_constants[:count] = np.log(shares) + _unpack_tilts(shares, table).log_constants
        return
    stairs, edges, bins = table.stairs, proposal.edges, len(proposal.edges) + 1
    assert stairs
    table.log_constants[:count] = np.log(shares) + proposal.log_ratios[..., 0].sum(1)
    stairs.edges[()] = len(edges)
    above = np.nextafter(edges.astype(stairs.bins.dtype), np.inf)
    stairs.bins[:bins].T[:] = np.append(-np.inf, above), np.append(edges, np.inf), *bin_ends(edges)
    stairs.ends[:bins, :count] = np.cumsum(proposal.chances, 2).transpose(2, 0, 1)
    stairs.jumps[1:bins, :count] = np.diff(proposal.log_ratios).transpose(2, 0, 1)


def _pack_warped(proposal: Warped, theta: Theta) -> None:
    count = len(proposal.components)
    theta.count[()] = count
    theta.shares[:count] = proposal.shares * (1 - proposal.defence.share)
    for k, component in enumerate(proposal.components):
        theta.mean[k], theta.frame[k] = component.mean, component.frame
        theta.inverse_frame[k] = component.inverse
        theta.log_determinant[k] = component.log_determinant
        axes, knots, log_heights, cumulative = component.warps
        theta.warped[k, axes] = True
        theta.warps.knots[k, axes] = (knots + EDGE) / SPACING
        theta.warps.log_heights[k, axes] = log_heights + np.log(SPACING)
        theta.warps.cumulative[k, axes] = cumulative
    if theta.bends is not None:
        theta.bends.ends[1 : count + 1] = np.cumsum([len(c.bends) for c in proposal.components])
        for i, bend in enumerate(bend for c in proposal.components for bend in c.bends):
            theta.bends.links[i], theta.bends.grid[i] = bend[:2], bend[2:4]
            theta.bends.coefficients[i] = bend.coefficients
    theta.rest_mean[:], theta.rest_scale[:] = proposal.rest_mean, proposal.rest_scale
    if proposal.axes.left.size:
        theta.rotation.left[:], theta.rotation.right[:] = proposal.axes


def _defence(theta: Theta) -> tuple[Any, ...]:
    return theta.defensive_share, theta.spread, theta.handover, theta.radius


def real(array: Any) -> Any:
    return np.asarray(array, float)


def unpack(theta: Theta) -> Proposal:
    table, defence = theta.products, Defence(*map(float, _defence(theta)))
    proposal = _unpack_products(table) if table and table.count else _unpack_warped(theta)
    shares = proposal.shares / proposal.shares.sum()
    return dataclasses.replace(proposal, shares=shares, defence=defence)


def _unpack_tilts(shares: Any, table: Products) -> Tilts:
    variance = 1 / (1 - 2 * real(table.quadratic[: len(shares)]))
    return Tilts(shares, variance * table.linear[: len(shares)], np.sqrt(variance))


def _unpack_products(table: Products) -> Proposal:
    count, stairs = int(table.count), table.stairs
    shares = np.diff(real(table.ends[:count]), prepend=0)
    if not (stairs and stairs.edges):
        return _unpack_tilts(shares, table)
    edges = real(stairs.bins[: int(stairs.edges), 1])
    ratios = np.exp(np.cumsum(real(stairs.jumps[: len(edges) + 1, :count]), 0))
    chances = ratios.transpose(1, 2, 0) * nominal_chances(edges)
    return Steps(shares, edges, chances / chances.sum(2, keepdims=True))


def _unpack_warped(theta: Theta) -> Proposal:
    components = []
    for k in range(int(theta.count)):
        axes = np.flatnonzero(theta.warped[k])
        bends: tuple[Bend, ...] = ()
        heights = real(theta.warps.log_heights[k])[axes]
        warps = Warps.from_heights(axes, real(theta.warps.knots[k])[axes] * SPACING - EDGE, heights)
        if (table := theta.bends) is not None:
            bends = tuple(
                Bend._make([*table.links[i], *real(table.grid[i]), real(table.coefficients[i])])
                for i in range(table.ends[k], table.ends[k + 1])
            )
        components.append(Component(real(theta.mean[k]), real(theta.frame[k]), warps, bends))
    return Warped(
        real(theta.shares[: len(components)]),
        tuple(components),
        Axes(*map(real, theta.rotation)),
        real(theta.rest_mean),
        real(theta.rest_scale),
    )
