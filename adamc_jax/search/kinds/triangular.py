"""Each input is shifted and scaled by functions of earlier ones, which follows a curved ridge or a
funnel. The order of the inputs is found from the points."""

import itertools

import numpy as np

from ..fit import gaussian
from ..fit.bends import Parents, fit_bends, pull_back
from ..proposal import Axes, Component, Proposal, straighten
from ..sample import Sample
from ..weighted import Floats
from .base import Ground, Kind

TAIL_STRESS, LARGEST_STRESS = 0.3, 4.0
"""The first input's tails hold little mass, but there a misfit is greatest. Its points count by
exp(TAIL_STRESS * its squared score) more, up to exp(LARGEST_STRESS). Conditionals are unchanged."""


class Triangular(Kind):
    name = "triangular"

    def __init__(self) -> None:
        self._order: Floats = None
        self._rules = itertools.cycle((_by_influence, _by_neighbours))

    def fit(self, ground: Ground) -> Proposal:
        axes = self._axes(ground)
        component = self._fit_one(ground, ground.sample, axes, ground.room.bends // 2)
        return ground.proposal([component], [1], axes)

    def is_pointless(self, ground: Ground, proposal: Proposal) -> bool:
        return not proposal.components[0].bends

    def _axes(self, ground: Ground) -> Axes:
        """A model's structure is in its own inputs. An event's lies along its gradients."""
        whole = ground.room.lead == ground.room.dim and not ground.target.event
        return Axes.original(ground.room.dim) if whole else ground.axes

    def _fit_one(self, ground: Ground, sample: Sample, axes: Axes, most: int) -> Component:
        """The best order so far meets a new one."""
        size, rng = ground.batch, ground.rng
        parents = Parents(ground.cloud(sample.thinned(size), axes))
        gains = parents.gains()
        orders = [next(self._rules)(parents, gains, rng)]
        orders.append(
            next(self._rules)(parents, gains, rng) if self._order is None else self._order
        )
        orders = orders[: 1 + (gains.any() and not np.array_equal(*orders))]
        fits = [(*fit_bends(parents, order, most), order) for order in orders]
        bends, _, order = max(fits, key=lambda fit: fit[1])
        self._order = order
        if bends:
            hub = axes.undo(sample.points.z)[order[0]]
            offset = hub - hub @ sample.weight
            boost = np.exp(
                np.minimum(TAIL_STRESS * offset**2 / (offset**2 @ sample.weight), LARGEST_STRESS)
            )
            bends, _ = fit_bends(
                Parents(ground.cloud(sample.reweighted(boost).thinned(2 * size), axes)), order, most
            )

        sample = sample.thinned(4 * size)
        cloud, gradient, ess = ground.cloud(sample, axes), ground.gradient(sample, axes), sample.ess
        x = straighten(bends, cloud.x)[0]
        prior = (x * cloud.weight) @ (x - (x @ cloud.weight)[:, None]).T
        if ess < 2 * len(x):
            prior += np.diag(np.diagonal(prior))
        fit = gaussian.estimate(x, cloud.weight, ess, (prior + prior.T) / 2)
        if gradient is not None:
            slopes = pull_back(bends, cloud.x, gradient)
            fit = gaussian.sharpen(fit, x, slopes, cloud.weight, ess)
        frame = np.linalg.cholesky(fit.covariance[np.ix_(order, order)])[np.argsort(order)]
        return Component(fit.mean, frame, bends=bends)


def _by_influence(parents: Parents, gains: Floats, rng: np.random.Generator) -> Floats:
    """Next comes the input that tells most about those left, less what they tell about it."""
    left, order = np.ones(len(gains), bool), []
    net = gains - gains.T / 2
    while left.any():
        order.append(np.argmax(np.where(left, net @ left, -np.inf)))
        left[order[-1]] = False
    return np.array(order)


def _by_neighbours(parents: Parents, gains: Floats, rng: np.random.Generator) -> Floats:
    """From an influential input, next comes the one most tied to those taken. It follows chains."""
    x = parents.probes[:, 0]
    precision = np.linalg.inv(x @ x.T + 1e-12 * np.eye(len(x)))
    ties = precision**2 / np.outer(np.diagonal(precision), np.diagonal(precision))
    influence = gains.sum(1) + 1e-9
    first = np.argmax(influence * rng.exponential(size=len(x)))
    left, order, nearest = np.arange(len(x)) != first, [first], ties[first]
    while left.any():
        order.append(np.argmax(np.where(left, nearest, -np.inf)))
        left[order[-1]], nearest = False, np.maximum(nearest, ties[order[-1]])
    return np.array(order)
