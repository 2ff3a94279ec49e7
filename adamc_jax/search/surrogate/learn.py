"""Learning the margin where it matters: at likely points whose side of the edge is in doubt."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri_exp

from ...engine.questions import Answer
from ...proposals.base import Proposal
from ..explore.anneal import anneal
from ..explore.moves import CrankNicolson
from ..nets import sobol_normals, sobol_uniforms
from ..target import Asking, Points, Target, answered, join
from ..weighted import TINY, Floats, log_normal, resample
from .process import Kernel, Process, fit_kernel
from .scale import best_scale

FIRST_LOOK, LEAST_SPENT = 0.2, 0.4
"""The shares of the allowance that go to the first design, and that are spent in any case."""
REACH, WIDEST = 5.0, 2.5
"""The first design goes this many standard deviations out along any one direction, if it can do so
within this spread."""
WARY = 2.5
"""In the model's standard deviations. A point that is so near to failing is a suspect."""
CAUTION, CUSHION = 1.5, 0.08
"""The proposal reaches beyond the best guess by so many deviations, and then by this share of the
mass. A fitted edge is a ramp, on which weights are large."""
SUSPECTS, TRIALS = 256, 48
"""Particles on the model, and the evaluations that each may take."""
SETTLED, CALM = 0.01, 2
"""It has learnt enough when this share of the suspects' chances is in doubt, in so many rounds."""
LOST = 0.75
"""With more doubt, the model does not know where most of the event is."""
CROSSINGS = 2
"""The first design has looked everywhere if so many of its points would cross a plane that cuts
off the event's probability."""
BATCH = 0.1
"""Each round adds this share to the points."""
REFIT = 1.25
"""The kernel is fitted again each time the points have grown by this factor."""


class Surrogate(NamedTuple):
    process: Process
    suspects: Floats
    """Points that follow the nominal density wherever the model allows a failure."""
    chances: Floats
    """That each of them fails."""
    looked: int
    """The points in the first design."""

    @property
    def doubt(self) -> float:
        """The mass that it expects to put on the wrong side, over the event's."""
        return np.minimum(self.chances, 1 - self.chances).sum() / (self.chances.sum() + TINY)

    def can_vouch(self, log_probability: float) -> bool:
        """That it knows of every region. A model's own doubt cannot show one that it never saw."""
        beta = -ndtri_exp(min(log_probability, 0))
        seen = self.looked * ndtr(-beta / _spread(len(self.suspects))) > CROSSINGS
        return self.doubt < SETTLED or (self.doubt < LOST and (seen or self.process.is_flat))

    def best_guess(self) -> Callable[[Floats], Answer]:
        return _margin(self.process, 0, 0, sloped=True)

    def roomy(self) -> Callable[[Floats], Answer]:
        """A margin whose event is a little larger than the real one is likely to be."""
        depths = np.abs(self.process.at(self.suspects)[0])
        cushion = np.quantile(depths[resample(self.chances, SUSPECTS)], CUSHION)
        return _margin(self.process, CAUTION, cushion, sloped=True)


def learn_surrogate(
    target: Target, allowance: int, exact: bool, earlier: Proposal | None, rng: np.random.Generator
) -> Asking[Surrogate | None]:
    """None if the margin shows no way to the event. If `exact`, all the allowance is spent."""
    known = yield from _first_design(target, allowance, earlier, rng)
    kernel, looked, fitted, calm = Kernel.typical(target.dim), known.size, 0, 0
    while np.ptp(margins := _finite(-known.score)):
        if known.size > REFIT * fitted:
            scale, fitted = best_scale(kernel, known.z, margins), known.size
            kernel = fit_kernel(kernel, known.z, scale(margins))
        process = Process(kernel, known.z, scale(margins))
        suspects, arrived = _suspects(process, rng)
        mean, deviation = process.at(suspects)
        model = Surrogate(process, suspects, ndtr(-mean / deviation), looked)
        calm = calm + 1 if arrived and model.doubt < SETTLED else 0
        enough = calm >= CALM and known.size >= LEAST_SPENT * allowance and not exact
        if enough or known.size + target.width > allowance:
            return model if arrived else None
        count = target.whole_calls(min(BATCH * known.size, allowance - known.size))
        known = join([known, (yield from target.evaluate(_most_telling(process, suspects, count)))])
    return None


def _spread(dim: int) -> float:
    return min(math.sqrt(1 + REACH**2 / dim), WIDEST)


def _first_design(
    target: Target, allowance: int, earlier: Proposal | None, rng: np.random.Generator
) -> Asking[Points]:
    dim = target.dim
    count = target.cost_of(int(min(max(FIRST_LOOK * allowance, 1.2 * dim), allowance / 2)))
    spread = _spread(dim)
    z = spread * sobol_normals(dim, count, rng)
    answer = yield from target.look(z, log_normal(z) - log_normal(z, spread))
    known = target.points(z, answer)
    if earlier is None:
        return known
    z = earlier.draw(sobol_uniforms(dim + 1, target.width, rng))[0]
    return join([known, (yield from target.evaluate(z))])


def _finite(margins: Floats) -> Floats:
    """Infinite ones count as the largest of the others."""
    largest = np.abs(margins[np.isfinite(margins)]).max(initial=0) or 1
    return np.clip(margins, -largest, largest)


def _margin(
    process: Process, caution: float, cushion: float, sloped: bool
) -> Callable[[Floats], Answer]:
    def answer(z: Floats) -> Answer:
        margin, slope = process.lower_bound(z, caution, sloped)
        return Answer(margin[None] - cushion, np.zeros(len(margin)), z[:0], -slope)

    return answer


def _suspects(process: Process, rng: np.random.Generator) -> tuple[Floats, bool]:
    """And whether they have reached the edge."""
    dim, allowance = len(process.x), SUSPECTS * TRIALS
    model = Target("event", dim, gradients=False, width=SUSPECTS // 4, most=4 * allowance)
    margin = _margin(process, WARY, 0, sloped=False)
    start = answered(model.evaluate(sobol_normals(dim, 4 * SUSPECTS, rng)), margin)
    levels = anneal(
        CrankNicolson(model, False, rng), start, np.zeros(start.size), SUSPECTS, allowance
    )
    last = answered(levels, margin).settled[-1]
    return last.z, bool(last.score.min() >= 0)


def _most_telling(process: Process, z: Floats, count: int) -> Floats:
    """Each is the most doubtful point, given that those before it will be known."""
    distance, covariance = np.abs(process.at(z)[0]), process.covariance(z)
    chosen: list[int] = []
    noise = process.variance * process.kernel.noise
    for _ in range(count):
        doubt = np.sqrt(np.maximum(np.diagonal(covariance), 0))
        worth = doubt * ndtr(-distance / (doubt + math.sqrt(noise))) + TINY
        worth[chosen] = 0
        chosen.append(best := int(worth.argmax()))
        covariance -= np.outer(covariance[best], covariance[best]) / (doubt[best] ** 2 + noise)
    return z[:, chosen]
