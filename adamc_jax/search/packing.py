"""Between the search's proposal and the engine's padded parameter."""

from typing import Any

import numpy as np

from ..families.warped_mixture import Theta, WarpedMixture
from ..families.warps import EDGE, SPACING
from .proposal import Axes, Bend, Component, Defence, Proposal, Warps


def pack(proposal: Proposal, family: WarpedMixture, dtype: Any) -> Theta:
    theta, count = family.nominal(dtype), len(proposal.components)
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
    for field, value in zip(_defence(theta), proposal.defence, strict=True):
        field[()] = value
    return theta


def _defence(theta: Theta) -> tuple[Any, ...]:
    return theta.defensive_share, theta.spread, theta.handover, theta.radius


def unpack(theta: Theta) -> Proposal:
    def real(array: Any) -> Any:
        return np.asarray(array, float)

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
    shares = real(theta.shares[: len(components)])
    return Proposal(
        tuple(components),
        shares / shares.sum(),
        Axes(*map(real, theta.rotation)),
        real(theta.rest_mean),
        real(theta.rest_scale),
        Defence(*map(float, _defence(theta))),
    )
