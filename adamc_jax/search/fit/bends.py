"""Fitting bends: each input's shift and log scale, as splines in a few earlier inputs.

The inputs are taken in order. What is left of one, once its bends are undone, is regressed on what
is left of those before it, as the Gaussian frame will do afterwards. So a bend is judged by what it
adds to a full covariance, and pays for its numbers by Akaike's rule.
"""

import math

import numpy as np

from ...proposals import bends as splines
from ...proposals.bends import Bend
from ..weighted import TINY, Floats
from .link import Link, design_of, fit_link, gaussian_loss, project
from .parents import Parents, log_size

OUTLYING = 6.0
"""In median sizes of the residual: four standard deviations, if it is normal."""
LEAST_GAIN = 0.002
"""In nats. Less is not worth a bend's time."""
PROMISING = 1.5
"""A parent is worth a full fit if its probes gain this many times what luck would."""


def fit_bends(parents: Parents, order: Floats, most: int) -> tuple[tuple[Bend, ...], float]:
    """At most `most` bends, and the penalised log likelihood of the Gaussian that they leave."""
    x, root = parents.cloud.x, parents.root
    # An orthonormal basis for what is left of the earlier inputs, as far as the points can fix one.
    basis = np.empty((min(len(order), int(parents.ess / 4)) + 1, x.shape[1]))
    basis[0] = root
    ranked, loss = parents.probes[order], 0.0
    bends: list[Bend] = []
    for place, child in enumerate(order):
        earlier = basis[: place + 1]
        left = project(earlier, x[child] * root)
        link = Link((), x[child : child + 1] @ root**2, np.zeros(0), left, gaussian_loss(left))
        while place > len(link.parents) and len(bends) + 2 * len(link.parents) < most:
            trial = _with_another_parent(
                parents, child, link, order[:place], ranked[:place], earlier
            )
            if not _is_better(parents, trial, link):
                break
            link = trial
        bends += _as_bends(parents, child, link)
        loss += link.loss
        if place + 1 < len(basis):
            basis[place + 1] = link.residual / math.sqrt(link.residual @ link.residual + TINY)
    return tuple(bends), -loss


def _is_better(parents: Parents, trial: Link, link: Link) -> bool:
    """By the penalised likelihood, and by two tests that a few odd points cannot pass."""
    if trial is link:
        return False
    # A spline can pass through a parent's lone outliers, and shrink the scale there without limit.
    change = trial.log_scale - np.pad(link.log_scale, (0, splines.TERMS - 1))
    change = change @ design_of(parents, trial.parents)
    floor = np.sort(change)[min(splines.TERMS, len(change) - 1)]
    unearned = parents.root**2 @ np.maximum(floor - change, 0)
    # With heavy tails, a Gaussian likelihood gains much from explaining one outlier away.
    robust = _cauchy_loss(link.residual, parents.root) - _cauchy_loss(trial.residual, parents.root)
    return (
        link.loss - trial.loss - unearned > LEAST_GAIN and robust - unearned > parents.chance() / 2
    )


def _cauchy_loss(residual: Floats, root: Floats) -> float:
    squares, weight = (residual / root) ** 2 + TINY, root**2
    width = math.exp(weight @ np.log(squares))
    return weight @ np.log(squares + width) - math.log(width) / 2


def _with_another_parent(
    parents: Parents, child: int, link: Link, candidates: Floats, probes: Floats, earlier: Floats
) -> Link:
    """The link with the parent that its residual points to, if one stands out."""
    root = parents.root
    left = link.residual / math.sqrt(link.residual @ link.residual + TINY)
    flat = probes.reshape(-1, len(root))
    # An outlier or two must not choose the parent.
    tame = np.tanh(left / root / (OUTLYING * np.median(np.abs(left / root)) + TINY)) * root
    signs = np.stack([tame / math.sqrt(2 * (tame @ tame) + TINY), log_size(left / root) * root], 1)
    shown = ((flat @ signs) ** 2).reshape(-1, 6)
    promise = shown.sum(1)
    if link.parents:
        # A shift acts before the scale is undone, so where that is small it counts for more.
        gain = np.exp(-link.log_scale @ design_of(parents, link.parents))
        scaled = project(
            earlier,
            probes[:, 0] * gain
            - np.outer(probes[:, 0] @ (gain**2 * root), gain * root) / (gain**2 @ root**2),
        )
        promise += (scaled @ left) ** 2 / 2 / (np.einsum("ij,ij->i", scaled, scaled) + 1e-12)
    promise[np.isin(candidates, link.parents)] = 0
    if promise.max() < PROMISING * parents.chance() + LEAST_GAIN:
        return link
    chosen = (*link.parents, int(candidates[promise.argmax()]))
    return fit_link(parents, child, link, chosen, earlier)


def _as_bends(parents: Parents, child: int, link: Link) -> list[Bend]:
    """All the scales act before all the shifts, so only one parent can have both in one bend."""
    bends: list[Bend] = []
    start = 0
    count = splines.TERMS - 1
    for parent in link.parents:
        own = np.array([link.shift[1:], link.log_scale])[:, start : start + count]
        coefficients = np.zeros((2, splines.TERMS))
        coefficients[:, 0], coefficients[:, 1 : 1 + count] = (
            -own @ parents.terms(parent)[1][:count],
            own,
        )
        bend = Bend(
            int(child), parent, parents.centre[parent], parents.spacing[parent], coefficients
        )
        if bends:
            scale, shift = (
                bend._replace(coefficients=coefficients * only) for only in ([[0], [1]], [[1], [0]])
            )
            bends = [scale, *bends, shift]
        else:
            coefficients[0, 0] += link.shift[0]
            bends = [bend]
        start += count
    return bends


def pull_back(bends: tuple[Bend, ...], x: Floats, gradient: Floats) -> Floats:
    """The gradient of the log density of the straightened points, from that of the points x."""
    x, gradient = x.copy(), gradient.copy()
    for bend in reversed(bends):
        nudge, parent = 1e-5 * bend.spacing, x[bend.parent]
        shift, log_scale = here = bend.at(parent)
        shift_slope, scale_slope = (bend.at(parent + nudge) - here) / nudge
        offset = x[bend.child] - shift
        gradient[bend.parent] += (
            gradient[bend.child] * (shift_slope + offset * scale_slope) + scale_slope
        )
        gradient[bend.child] *= np.exp(log_scale)
        x[bend.child] = offset * np.exp(-log_scale)
    return gradient
