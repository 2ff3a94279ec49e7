"""One tail of f as an ordinary event, for a party of particles to climb."""

import math

import numpy as np

from ...engine.questions import Answer
from ..target import Asking, Points, Target, join
from ..weighted import Floats, log_sum
from .tail import Tail


class Side(Target):
    """The climb ends at the score `goal` or at `depth`, whichever comes first."""

    def __init__(self, whole: Target, sign: int, goal: float, depth: float) -> None:
        sizes = {"width": whole.width, "most": whole.most}
        super().__init__("event", whole.dim, gradients=whole.gradients, **sizes)
        self.whole, self.sign, self.depth = whole, sign, depth
        self.spent, self.may_swap, self.final_level = whole.spent, False, goal
        self._rungs: list[tuple[Points, Floats, float]] = []

    def ask(self, z: Floats, *, strict: bool = True) -> Asking[Answer]:
        answer = yield from self.whole.ask(z, strict=strict)
        self.spent, f = self.whole.spent, answer.returned
        margin = np.where(np.isnan(f), np.inf, -self.sign * f)
        return answer._replace(returned=margin, slope=-self.sign * answer.slope)

    def next_stop(self, level: float, points: Points, log_mass: Floats) -> float:
        tail = Tail(points.score, log_mass)
        # Where the highest points are all one atom, there may be more beyond it.
        if (goal := tail.score(self.depth)) <= level and goal < tail.scores[-1]:
            level = self.final_level = goal
        if self.final_level == np.inf:
            self.nats_ahead = max(self.depth - tail.depth(level), 0)
        self._rungs.append((points, log_mass, level))
        return level

    def passed(self, settled: Points) -> tuple[Points, Floats]:
        """The points that fell short of each level, and then the `settled` ones, with masses."""
        parts, masses, low, top = [], [], -np.inf, settled.score.min()
        for points, log_mass, level in [*self._rungs[:-1], (*self._rungs[-1][:2], top)]:
            short = (points.score >= low) & (points.score < min(level, top))
            parts.append(points.take(short := short & (points.score > -np.inf)))
            masses.append(log_mass[short])
            low = max(low, level)
        # With few points, the highest may fall short of where the particles have since moved.
        reached = points.score >= min(top, points.score[log_mass > -np.inf].max())
        each = log_sum(log_mass[reached]) - math.log(settled.size)
        return join([*parts, settled]), np.concatenate([*masses, np.full(settled.size, each)])
