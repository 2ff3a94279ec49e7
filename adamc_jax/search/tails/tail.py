"""What is known of one tail of f, from weighted points.

A side is +1 for the upper tail and -1 for the lower, and a score is f times that. A score's depth
is minus the log of the chance of reaching it.
"""

import numpy as np

from ..weighted import Floats, log_sum


class Tail:
    def __init__(self, scores: Floats, log_mass: Floats) -> None:
        live = (scores > -np.inf) & (log_mass > -np.inf)
        order = np.argsort(scores[live])
        self.scores, firsts = np.unique(scores[live][order], return_index=True)
        self.log_mass = np.logaddexp.reduceat(log_mass[live][order], firsts)
        self.depths = -np.logaddexp.accumulate(self.log_mass[::-1])[::-1]

    def depth(self, score: Floats) -> Floats:
        """Beyond the points it stays at the last one's."""
        return self.depths[np.minimum(np.searchsorted(self.scores, score), len(self.scores) - 1)]

    def score(self, depth: Floats) -> Floats:
        """The highest that is no deeper."""
        return self.scores[np.maximum(np.searchsorted(self.depths, depth, "right") - 1, 0)]

    def log_excess(self, score: float) -> float:
        """Of the mean of the amount by which that score is exceeded."""
        return log_sum(self.log_mass + np.log(np.maximum(self.scores - score, 0)))

    def corrected(self, edge: float, scores: Floats, log_mass: Floats) -> "Tail":
        """By better points, from `edge` on. The old ones' error grew level by level up to there."""
        new, old = (scores >= edge) & (log_mass > -np.inf), self.scores < edge
        if not new.any():
            return self
        depth = self.depth(edge)
        error = (log_sum(log_mass[new]) + depth) * np.clip(self.depths[old] / max(depth, 1), 0, 1)
        return Tail(
            np.append(self.scores[old], scores[new]),
            np.append(self.log_mass[old] + error, log_mass[new]),
        )
