"""The density that serves all the bands. A point's score is f itself."""

from typing import Any

import numpy as np

from ...engine.questions import Answer
from ...weights import Weights
from ..target import Asking, Points, Target
from ..weighted import Floats, log_sum, normalised
from .aim import Bands

LARGEST = 1e300
"""Stands in for an infinite f, which exceeds any threshold."""
RUNG = 2.0
"""In nats. Bands that are nearer together than this are checked as one."""


class TailTarget(Target):
    def __init__(self, dim: int, excesses: bool, **sizes: Any) -> None:
        super().__init__("event", dim, **sizes)
        self.may_swap, self.nothing, self.grows = False, np.nan, excesses
        self.bands: dict[int, Bands] = {}
        self.pivot = -np.inf
        self.seen: list[Floats] = []
        """Every value of f, each at a point of its own."""

    def ask(self, z: Floats, *, strict: bool = True) -> Asking[Answer]:
        # There are no knots yet, so no sample can stand in for the estimate.
        self.latest = None
        answer = yield from super().ask(z, strict=strict)
        self.seen.append(f := np.clip(answer.returned, -LARGEST, LARGEST))
        return answer._replace(returned=f)

    def points(self, z: Floats, answer: Answer) -> Points:
        """Slopes lead away from the pivot."""
        f, slope = answer.returned[0], super().points(z, answer).slope
        return Points(z, np.where(np.isnan(f), -np.inf, f), np.where(f < self.pivot, slope, -slope))

    @property
    def leading(self) -> int:
        """The side with the rarest band."""
        return max(self.bands, key=lambda sign: self.bands[sign].deepest)

    @property
    def deepest(self) -> float:
        return self.bands[self.leading].deepest

    def log_factor(self, score: Floats, level: float | None = None) -> Floats:
        """Zero at the rarest band's edge, as for an event. The design points lie there."""
        logs = np.max([bands.log_factor(sign * score) for sign, bands in self.bands.items()], 0)
        return np.where(score > -np.inf, logs - self.deepest, -np.inf)

    def weights(self, answer: Answer, log_ratio: Floats) -> Weights:
        logs = self.log_factor(np.nan_to_num(answer.returned, nan=-np.inf))
        live = logs > -np.inf
        return Weights(1.0 * live, log_ratio + np.where(live, logs, 0))

    def at_edge(self, points: Points) -> Points:
        sign = self.leading
        margin = sign * points.score - self.bands[sign].edges[-1]
        return Points(points.z, margin, sign * points.slope)

    def rungs(self) -> list[tuple[int, float]]:
        """The sides and edges of some of the bands."""
        found = []
        for sign, bands in self.bands.items():
            steps = np.floor((bands.deepest - bands.tail.depth(bands.edges)) / RUNG)
            found += [(sign, edge) for edge in bands.edges[np.unique(steps, return_index=True)[1]]]
        return found

    def parts(self, score: Floats, log_ratio: Floats, share: Floats) -> list[tuple[Floats, Floats]]:
        """The whole, and the best density for each rung's output. One may lose what others keep."""
        logs, found = self.log_factor(score), [(log_ratio, share)]
        for size in self._outputs_at_rungs(score):
            live = (size > 0) & (logs > -np.inf) & (share > 0)
            change = np.log(size[live]) - logs[live]
            log_share = np.append(np.log(share[live]) + change, -np.inf)
            own = log_ratio[live] + change - log_sum(log_share)
            found.append((own, normalised(log_share)[:-1]))
        return found

    def _outputs_at_rungs(self, score: Floats) -> list[Floats]:
        """The sizes of what the estimate would count for knots there: chances, then excesses."""
        rungs = self.rungs()
        chances = [1.0 * (sign * score >= edge) for sign, edge in rungs]
        knots = [sign * edge for sign, edge in rungs if self.grows]
        return chances + [abs(np.maximum(score, knot) - max(knot, self.pivot)) for knot in knots]

    def part_for(self, knots: Floats) -> Floats:
        """The index of the part that each of the estimate's outputs is most like."""
        index = np.zeros(len(knots), int)
        gap = np.full(len(knots), np.inf)
        for part, (sign, edge) in enumerate(self.rungs(), 1):
            tail = self.bands[sign].tail
            own = np.abs(tail.depth(sign * knots) - tail.depth(edge))
            own = np.where((knots >= self.pivot) == (sign > 0), own, np.inf)
            index, gap = np.where(own < gap, part, index), np.minimum(own, gap)
        return np.append(index, index + len(self.rungs()) * (index > 0)) if self.grows else index
