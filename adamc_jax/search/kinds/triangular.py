"""Each input is shifted and scaled by functions of earlier ones, which follows a curved ridge or a
funnel. The order of the inputs is found from the points."""

import itertools
from typing import NamedTuple

import numpy as np

from ...proposals.bends import Bend, straighten
from ...proposals.warped import Axes, Component, Warped
from ..fit import gaussian
from ..fit.bends import fit_bends, pull_back
from ..fit.parents import Parents
from ..fit.shared_scale import FEWEST, shared_scale
from ..sample import Sample
from ..weighted import TINY, Floats
from .base import Ground, Kind

SETTLED = 2
"""A layout that has beaten so many rivals in a row meets no more."""
TAIL_STRESS, LARGEST_STRESS = 0.3, 4.0
"""A parent's tails hold little mass, but there a misfit is greatest. Its points count by
exp(TAIL_STRESS * its squared score) more, up to exp(LARGEST_STRESS). Conditionals are unchanged."""


class Layout(NamedTuple):
    order: Floats
    shares_scale: bool
    """Whether the first input scales many others alike."""


class Triangular(Kind):
    name = "triangular"

    def __init__(self) -> None:
        self._layout = Layout(None, False)
        self._wins = 0
        self._hubs: list[int] = []
        """The parents that have none of their own."""
        self._rules = itertools.cycle((_by_influence, _by_neighbours))

    def fit(self, ground: Ground) -> Warped:
        axes = self._axes(ground)
        component = self._fit_one(ground, ground.sample, axes, ground.room.bends // 2)
        return ground.proposal([component], [1], axes)

    def applies(self, ground: Ground) -> bool:
        return ground.room.bends > 0 and not ground.is_gaussian

    def is_pointless(self, ground: Ground, proposal: Warped) -> bool:
        return not proposal.components[0].bends

    def _axes(self, ground: Ground) -> Axes:
        """A model's structure is in its own inputs. An event's lies along its gradients."""
        whole = ground.room.is_full and not ground.target.event
        return Axes.original(ground.room.dim) if whole else ground.axes

    def _fit_one(self, ground: Ground, sample: Sample, axes: Axes, most: int) -> Component:
        size = ground.batch
        if self._wins < SETTLED or self.several:
            self._challenge(Parents(ground.cloud(sample.thinned(size), axes)), most, ground.rng)
        order = self._layout.order
        bends: tuple[Bend, ...] = ()
        if self._hubs:
            stressed = _stressed(sample, ground.cloud(sample, axes).x[self._hubs]).thinned(2 * size)
            bends = _bend(Parents(ground.cloud(stressed, axes)), self._layout, most)[0]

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

    def _challenge(self, parents: Parents, most: int, rng: np.random.Generator) -> None:
        """The best layout so far meets new ones."""
        gains, held = parents.gains(), self._layout
        first = held.order is None or self.several
        orders = [next(self._rules)(parents, gains, rng) for _ in range(1 + first)]
        layouts = [held] * (not first)
        for order in orders:
            if not any(np.array_equal(order, layout.order) for layout in layouts):
                layouts.append(Layout(order, False))
        if len(gains) > FEWEST and (first or not held.shares_scale):
            hub, order = parents.likeliest_scale(), _by_influence(parents, gains, rng)
            layouts.append(Layout(np.append(hub, order[order != hub]), True))
        fits = [_bend(parents, layout, most, strict=True) for layout in layouts]
        best = int(
            np.argmax([worth + (i == 0) * parents.chance() for i, (_, worth) in enumerate(fits)])
        )
        self._layout, bends = layouts[best], fits[best][0]
        self._hubs = sorted({bend.parent for bend in bends} - {bend.child for bend in bends})
        self._wins = self._wins + 1 if self._layout is held and bends else 0


def _stressed(sample: Sample, hubs: Floats) -> Sample:
    squares = (hubs - (hubs @ sample.weight)[:, None]) ** 2
    stress = TAIL_STRESS * squares / (squares @ sample.weight + TINY)[:, None]
    return sample.reweighted(np.exp(np.minimum(stress, LARGEST_STRESS)).mean(0))


def _bend(
    parents: Parents, layout: Layout, most: int, strict: bool = False
) -> tuple[tuple[Bend, ...], float]:
    """The bends and their worth. If `strict`, a shared scale that is not there is worth nothing."""
    shared, cost = shared_scale(parents, int(layout.order[0])) if layout.shares_scale else ((), 0.0)
    if strict and layout.shares_scale and not shared:
        return (), -np.inf
    if shared:
        parents = Parents(parents.cloud._replace(x=straighten(shared, parents.cloud.x)[0]))
    own, worth = fit_bends(parents, layout.order, most - len(shared))
    return own + shared, worth - cost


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
    precision, x = parents.precision, parents.centre
    ties = precision**2 / np.outer(np.diagonal(precision), np.diagonal(precision))
    influence = gains.sum(1) + 1e-9
    first = np.argmax(influence * rng.exponential(size=len(x)))
    left, order, nearest = np.arange(len(x)) != first, [first], ties[first]
    while left.any():
        order.append(np.argmax(np.where(left, nearest, -np.inf)))
        left[order[-1]], nearest = False, np.maximum(nearest, ties[order[-1]])
    return np.array(order)
