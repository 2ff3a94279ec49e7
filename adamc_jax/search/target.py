"""The density that the ideal proposal would have, and the account of evaluations spent on it.

A point's score says how promising it is: -g for an event, and otherwise the log of the integrand's
size. At a given level the target is the nominal density times 1[score >= level] for an event, or
times exp(level * score). The real one has the final level: 0 for an event, and otherwise 1.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy.special import chdtri

from ..engine.questions import Answer, NotFinite, Question
from ..weights import Weights
from .effort import LARGEST_PLAIN
from .weighted import TINY, Floats, columns, log_normal, log_sum, normalised

REMOTE = 1e-12
"""A function may overflow where nominal points go only this often, if no mass is there."""
FARTHEST = 1e4
"""No mass lies this many standard deviations out, where the nominal log density is -5e7."""
COARSE_NUDGE = 2.0**-7
"""A finite difference that is wide enough for a simulator that gives only a few digits."""

T = TypeVar("T")
Asking: TypeAlias = Generator[Question, Answer, T]
"""A computation that needs the function's values. Call it with `yield from`."""


def answered(asking: Asking[T], function: Callable[[Floats], Answer]) -> T:
    """What it returns, if this function of columns answers all its questions."""
    try:
        question = next(asking)
        while True:
            question = asking.send(function(question.points))
    except StopIteration as end:
        return end.value


class OutOfBudget(Exception):
    """The search may not spend what it has just asked for."""


class BrokenFit(np.linalg.LinAlgError):
    """Its draws or their weights are not finite."""


class Points(NamedTuple):
    z: Floats
    score: Floats
    slope: Floats
    """The gradient of the score. It has no rows if the function has no gradient."""

    @property
    def size(self) -> int:
        return len(self.score)

    def take(self, index: Any) -> "Points":
        return Points(*(columns(field, index) for field in self))

    def where(self, kept: Any, other: "Points") -> "Points":
        return Points(*(np.where(kept, a, b) for a, b in zip(self, other, strict=True)))


def join(parts: Sequence[Points]) -> Points:
    return Points(*(np.concatenate(fields, -1) for fields in zip(*parts, strict=True)))


def _swapped(answer: Answer) -> Answer:
    """With a margin that is at most zero just where the old one was above it."""
    margin = np.where(answer.returned == 0, TINY, -answer.returned)
    return answer._replace(returned=margin, slope=-answer.slope)


class Target:
    """`width` is the number of points in one call of the function, and `most` the allowance."""

    def __init__(
        self,
        kind: str,
        dim: int,
        outputs: int = 1,
        *,
        gradients: bool,
        width: int,
        most: int,
        dtype: Any = float,
    ) -> None:
        self.kind, self.dim, self.gradients = kind, dim, gradients
        self.width, self.most, self.spent = width, most, 0
        self.event = kind == "event"
        self.edged = self.event
        """Whether the target is the nominal density cut off at an edge, or nearly so."""
        self.complement = False
        """Whether the event has been swapped for its complement, which is rarer."""
        self.may_swap = self.event
        self.stepped = False
        """Whether an event's margin has given most of the first points the same few values."""
        self.plain_hits = 0.0
        """The largest share of a party's nominal points that was in the event."""
        self.first_level, self.final_level = (-np.inf, 0.0) if self.event else (0.0, 1.0)
        self.nats_ahead: float | None = None
        """How much rarer the final level is than the latest, if that is known before the level."""
        self.grows = not self.event
        """Whether the target can keep rising over the nominal density, far into a tail."""
        self.nothing = {"event": np.inf, "log": -np.inf, "value": 0.0}[kind]
        """What stands in for a NaN."""
        self.radius = math.sqrt(chdtri(dim, REMOTE))
        self.nudge = COARSE_NUDGE if self.event else np.finfo(dtype).eps ** 0.45
        self.log_units = np.zeros(outputs)
        """Each output counts relative to its own size."""
        self.latest: Weights | None = None
        """The newest importance sample, which stands in for the estimate if the run is stopped."""

    @property
    def left(self) -> int:
        return self.most - self.spent

    @property
    def deepest(self) -> float:
        """In nats, the rarity of the rarest part that needs an answer of its own, if any does."""
        return 0.0

    def whole_calls(self, count: float) -> int:
        """`count` points, rounded down to fill whole calls, and at least one."""
        return max(int(count) // self.width, 1) * self.width

    def cost_of(self, count: int) -> int:
        """The evaluations that `count` points take, in whole calls."""
        return -(-count // self.width) * self.width

    def ask(self, z: Floats, *, strict: bool = True) -> Asking[Answer]:
        """The function at the columns z.

        A NaN is an error, unless its point is remote. On a trajectory, which may land on a
        singularity and has `strict` off, it only marks a place to avoid. The function is never
        given one.
        """
        count = z.shape[1]
        padded = self.cost_of(count)
        if padded > self.left:
            raise OutOfBudget
        broken = ~np.isfinite(z.sum(0))
        if broken.any():
            if strict:
                raise BrokenFit
            z = np.where(broken, 0, z)
        self.spent += padded
        z = np.concatenate([z, z[:, :1].repeat(padded - count, 1)], 1) if padded > count else z
        latest = self.latest
        if self.complement and latest:
            latest = latest._replace(value=1 - latest.value)
        answer = yield Question(z, self.log_units, latest)
        answer = Answer(*(field[..., :count] for field in answer))
        answer = _swapped(answer) if self.complement else answer

        size = np.abs(answer.returned) if self.kind == "value" else answer.returned
        bad = np.isnan(size) if self.event else ~(size < np.inf)
        if not (bad := bad | broken).any():
            return answer
        near = bad.any(0) & (np.linalg.norm(z[:, :count], axis=0) < self.radius)
        if strict and near.any():
            raise NotFinite(z[:, near.argmax()])
        return answer._replace(returned=np.where(bad, self.nothing, answer.returned))

    def look(self, z: Floats, log_ratio: Floats) -> Asking[Answer]:
        """`ask`, at an importance sample of the nominal distribution. It shows a margin's kind."""
        answer = yield from self.ask(z)
        if self.may_swap and normalised(log_ratio) @ (answer.returned[0] <= 0) > 1 / 2:
            self.complement, answer = True, _swapped(answer)
        self.may_swap, self.latest = False, self.latest or self.weights(answer, log_ratio)
        self.stepped |= self.event and len(np.unique(answer.returned)) < answer.returned.size / 2
        return answer

    def evaluate(self, z: Floats, *, strict: bool = True) -> Asking[Points]:
        return self.points(z, (yield from self.ask(z, strict=strict)))

    @property
    def slope_cost(self) -> int:
        """The evaluations that one point of `sloped` takes."""
        return 1 if self.gradients else self.dim + 1

    def sloped(self, z: Floats, nudge: float | None = None) -> Asking[Points]:
        """Points on a trajectory, with slopes by finite differences if there is no gradient."""
        if self.gradients:
            return (yield from self.evaluate(z, strict=False))
        nudge = nudge or self.nudge
        around = z[:, None] + nudge * np.eye(self.dim, self.dim + 1)[:, :, None]
        found = yield from self.evaluate(around.reshape(self.dim, -1), strict=False)
        scores = found.score.reshape(self.dim + 1, -1)
        slope = (scores[:-1] - scores[-1]) / nudge
        return Points(z, scores[-1], np.where(np.isfinite(slope), slope, 0))

    def weights(self, answer: Answer, log_ratio: Floats) -> Weights:
        """Importance weights, given the log of the nominal density over the proposal's."""
        returned, log_factor = answer.returned, (answer.log_volume + log_ratio)[None]
        if self.kind == "log":
            live = returned > -np.inf
            return Weights(1.0 * live, log_factor + np.where(live, returned, 0))
        value = 1.0 * (returned <= 0) if self.event else returned
        return Weights(value, log_factor.repeat(len(value), 0))

    def log_sizes(self, answer: Answer) -> Floats:
        """The log of each output's size, against the nominal density."""
        logs = answer.returned if self.kind == "log" else np.log(np.abs(answer.returned))
        return logs + answer.log_volume

    def points(self, z: Floats, answer: Answer) -> Points:
        if self.event:
            score = -answer.returned[0]
        elif len(self.log_units) == 1:
            score = self.log_sizes(answer)[0]
        else:
            score = log_sum(2 * (self.log_sizes(answer) - self.log_units[:, None])) / 2
        # An event's slopes only give directions, and there may be millions of them.
        slope = answer.slope.astype(np.float32) if self.event else answer.slope
        return Points(z, score, np.where(np.isfinite(slope), slope, 0))

    def log_factor(self, score: Floats, level: float | None = None) -> Floats:
        """The log of the target over the nominal density, by default at the final level."""
        level = self.final_level if level is None else level
        if self.event:
            return np.where(score >= level, 0, -np.inf)
        return np.where(score > -np.inf, level * score, -np.inf)

    def log_density(self, points: Points, level: float | None = None) -> Floats:
        """Not normalised."""
        return self.log_factor(points.score, level) + log_normal(points.z)

    def next_stop(self, level: float, points: Points, log_mass: Floats) -> float:
        """The level to which an event's points go on, given the highest that they can."""
        return level

    def at_edge(self, points: Points) -> Points:
        """With scores that are zero at an event's edge."""
        return points

    def parts(self, score: Floats, log_ratio: Floats, share: Floats) -> list[tuple[Floats, Floats]]:
        """The last two again, for each part of the target that must be estimated by itself."""
        return [(log_ratio, share)]

    @property
    def is_smooth(self) -> bool:
        """Whether `gradient` can guide a move or a fit."""
        return self.gradients and not self.edged

    @property
    def has_vast_edge(self) -> bool:
        """Along an edge in many dimensions, particles move slowly and weights have long tails."""
        return self.edged and self.dim > LARGEST_PLAIN

    def gradient(self, points: Points, level: float = 1.0) -> Floats:
        """Of `log_density`."""
        return level * points.slope - points.z
