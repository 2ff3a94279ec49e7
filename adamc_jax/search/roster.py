"""Which kinds of proposal are worth the time of another fit."""

from collections.abc import Mapping, Sequence

from .kinds import Kind

CLOSE = 0.3
"""The divergence, in nats, below which the leader's own draws are all that is needed."""
HOPELESS = 1.0
"""In nats. A kind that is this far behind a close leader will not catch up."""
LEVEL = 1.25
"""Variances within this factor are level."""


class Roster:
    """A kind that falls behind is rested, and tried again each time the rounds have doubled."""

    def __init__(self, kinds: Sequence[Kind]) -> None:
        self.kinds = kinds
        self.divergence = float("inf")
        """The leader's, in the latest round."""
        self._latest: dict[Kind, float] = {}
        self._behind: dict[Kind, float] = {}
        self._variances: Mapping[Kind, float] = {}
        self._due: dict[Kind, int] = {}

    def record(self, divergences: Mapping[Kind, float], variances: Mapping[Kind, float]) -> None:
        """`variances` are given where a lower divergence may come with a tail that a lap misses."""
        self._variances = variances
        self.divergence, self._latest = min(divergences.values()), dict(divergences)
        self._behind |= {kind: value - self.divergence for kind, value in divergences.items()}

    def line_up(self, rounds: int) -> list[Kind]:
        """The kinds to fit after so many rounds, with the leader first."""
        ranked = sorted(self._latest, key=self._latest.__getitem__)
        if self.divergence < CLOSE:
            return ranked[:1]
        # The poorer the leader, the less a lead means.
        kinds = [kind for kind in ranked if self._behind[kind] < CLOSE + self.divergence / 2]
        for kind in self.kinds:
            if kind not in kinds and self._due.get(kind, 0) <= rounds:
                self._due[kind] = 2 * rounds + 1
                # At an edge in many dimensions, even the best fit keeps most of its divergence.
                slack = self.divergence * (1 if self._variances else 3)
                hopeful = self._behind.get(kind, 0) < HOPELESS + slack
                if hopeful and kind not in ranked:
                    kinds.append(kind)
        return kinds

    def contends(self, kind: Kind) -> bool:
        """Whether it enters the race. A lap cannot judge poor fits, so the rounds do."""
        if self.divergence >= CLOSE and self._variances:
            near = {
                k: v for k, v in self._variances.items() if self._behind[k] <= self.divergence / 2
            }
            return kind in near and near[kind] <= LEVEL * min(near.values())
        if CLOSE <= self.divergence < float("inf"):
            return kind in self._latest and self._behind[kind] <= self.divergence / 4
        return self._behind.get(kind, 0) < HOPELESS
