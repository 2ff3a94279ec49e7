"""What a fresh party of particles says of a fit, and how far its word can be trusted."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..proposals.base import Proposal
from ..results.diagnostics import LARGEST_MISS, UNSEEN, WEIGHT_OCTAVES, share_unseen
from .explore.party import Party
from .guide import can_hit, defensive_spread
from .learner import FAR, Learner
from .sample import shares_by_part
from .target import Asking, Points, Target
from .weighted import TINY, Floats, log_normal

CROWD = 8
"""Explorers for each known region. A like region then escapes them all once in 3,000 times."""
RAREST = 3
"""The check allows for regions that are this many times lighter than the average known one."""
ALARMING = math.log(400)
"""A peak that stands this far above the proposal is lost to it. The guide's draws will find a lower
one by themselves."""


def mass_by_weight(
    target: Target, witnesses: Points, proposal: Proposal, log_mass: float
) -> Floats:
    """The check from the other side: the share of the mass with weights over 1, 2, 4, ... means.

    An estimate from n draws misses the mass where the weight is over about n times its mean, and
    its draws cannot show that. Particles that follow the target can, if the fit has not seen them.
    Each part of the target has a row.
    """
    excess = target.log_density(witnesses) - log_mass - proposal.defended_log_density(witnesses.z)
    return shares_by_part(target, witnesses, excess, np.full(witnesses.size, 1 / witnesses.size))


class Audit:
    """Of the learner's fits, for an estimate that is planned to have so many `samples`."""

    def __init__(self, learner: Learner, samples: int) -> None:
        self.learner, self.target, self.samples = learner, learner.target, samples

    def regions(self) -> tuple[int, float]:
        """Their number, and one over the lightest one's share. Zeros if there is only one."""
        shares = self.learner.region_shares
        count = len(shares) * (len(shares) > 1)
        return count, min(1 / (shares.min() + TINY), RAREST * count)

    @property
    def noise(self) -> float:
        """The relative error of a fair estimate, or at an edge of one like the leader's."""
        variance = math.expm1(2 * min(self.learner.divergence, FAR + 1)) if self.target.edged else 0
        return math.sqrt(max(variance, 1) / self.samples)

    def cross_examine(
        self, party: Party, proposal: Proposal, allowance: int
    ) -> Asking[tuple[Party, float]]:
        """Particles that lag behind their level look like missed mass, until they catch up."""
        limit, missed = self.target.spent + allowance, self._missed(party.settled, proposal)
        while missed > LARGEST_MISS and self.target.spent + party.sweep_cost <= limit:
            party = yield from party.swept()
            missed = self._missed(party.settled, proposal)
        return party, missed

    def _missed(self, witnesses: Points, proposal: Proposal) -> float:
        """What is news to the fit. Less than a fair estimate's error is not worth mending."""
        sample = self.learner.ground.sample
        table = mass_by_weight(self.target, witnesses, proposal, sample.log_mass)
        missed = share_unseen(table, self.samples)
        if self.target.edged:
            own = sample.mass_by_weight(self.target, proposal.defended_log_density(sample.points.z))
            missed -= 2 * share_unseen(own, self.samples)
        return missed.max() if missed.max() > self.noise else 0.0

    def nominal_beats(self, proposal: Proposal, parties: Sequence[Points]) -> bool:
        """A fit to noise looks fair on its own points, and a lap is too short to expose it."""
        target, newest = self.target, parties[-1].z
        # Particles that lag still resemble the nominal's draws, so the farthest party is believed.
        height = max(np.median(target.log_density(p) - log_normal(p.z)) for p in parties)
        # In nats, as a divergence. Such a fit can also be far out about the mass.
        cost = min(height - self.learner.log_mass, -np.log(target.plain_hits))
        usable = cost > FAR and max(cost, target.deepest) < math.log(self.samples / UNSEEN)
        behind = np.median(log_normal(newest) - proposal.log_density(newest)) > 0
        return bool(usable and (behind or self.learner.divergence > cost))

    def is_inbred(self, founders: float) -> bool:
        """Whether so few particles passed a margin's step that they may have lost a region, and
        the defence's draws would not find it."""
        if not (self.target.stepped and self.learner.rounds and founders < CROWD):
            return False
        sample = self.learner.ground.sample
        return not can_hit(sample, defensive_spread(sample), self.learner.effort.batch)

    def table(self, parties: Sequence[Points], proposal: Proposal) -> Floats:
        """`mass_by_weight`, by the worst of the newest party, the search's draws and the atlas.

        An earlier party's strays may only have lagged. They count if a peak bears them out.
        """
        if not (self.learner.rounds and parties):
            return np.zeros((1, WEIGHT_OCTAVES))
        sample, atlas = self.learner.ground.sample, self.learner.atlas
        heard = parties if atlas.uncovered(proposal, sample.log_mass, ALARMING) else parties[-1:]
        return functools.reduce(np.maximum, [
            *(mass_by_weight(self.target, party, proposal, sample.log_mass) for party in heard),
            sample.mass_by_weight(self.target, proposal.defended_log_density(sample.points.z)),
            atlas.mass_by_weight(proposal, sample.log_mass),
        ])  # fmt: skip
