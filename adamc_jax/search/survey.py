"""One search's state, and its steps."""

import math
from typing import Any

import numpy as np

from ..engine.questions import Outcome
from ..results.diagnostics import LARGEST_MISS, WEIGHT_OCTAVES, share_unseen
from . import packing
from .atlas import Atlas
from .brief import Brief
from .explore.party import Party, explore
from .findings import findings, mass_by_weight
from .finish import Entry, finish
from .kinds import KINDS, NAMES, Kind
from .learner import FAR, Learner
from .proposal import Proposal
from .race import race
from .target import Asking, Points, Target

EXPLORING, MEASURING, REFINING, CHECKING = 0.3, 0.2, 0.6, 0.5
"""The most that each step aims to spend, as a share of what the search has left."""
LAPS = 5
"""Enough to try three kinds and then the two best again."""
GATHERED = (3, 12)
"""The batches for the last fit: at least, and at most however many the plan has left over."""
CROWD = 8
"""Explorers for each known region. A like region then escapes them all once in 3,000 times."""
ALARMING = math.log(400)
"""A new peak that stands this far above the proposal calls for a repair. The guide's draws will
find a lower one by themselves."""


class Survey:
    def __init__(self, brief: Brief, rng: np.random.Generator) -> None:
        self.brief, self.effort, self.rng = brief, brief.effort, rng
        sizes = {"width": self.effort.width, "most": self.effort.most}
        self.target = Target(
            brief.returns, brief.room.dim, brief.outputs, gradients=brief.gradients, **sizes
        )
        self.atlas = Atlas()
        every = [kind() for kind in KINDS]
        self.kinds = [kind for kind in every if brief.wanted in (None, kind.name)]
        teachers = [kind for kind in self.kinds if kind.warped] or [k for k in every if k.warped]
        self.learner = Learner(self.target, brief.effort, brief.room, teachers, self.atlas, rng)
        self.winner = Entry(every[0], Proposal.nominal(brief.room.dim, brief.room.lead), math.inf)
        self.coefficients = np.zeros((brief.outputs, brief.controls))
        self.witnesses: Points | None = None
        """The newest party's particles."""
        self.unfinished = self.unchecked = False
        self._explorers, self._party_cost = brief.effort.particles, 0

    def explore(self) -> Asking[Party | None]:
        earlier = self.brief.earlier and packing.unpack(self.brief.earlier)
        party = yield from self._send_party(EXPLORING, earlier)
        if party is not None:
            self.unfinished, self.witnesses = not party.arrived, party.settled
            if self.target.event:
                # Short of the event, aim at the last level reached: its draws may yet hit.
                self.target.final_level = min(party.settled.score.min(), 0)
                # With no climbs, the first party had to be large enough to fit to.
                self._explorers = self.target.whole_calls(self._explorers / 2)
        return party

    def learn_from(self, party: Party) -> Asking[None]:
        target, first = self.target, not self.learner.fits
        yield from self.learner.take_in(party)
        if first:
            yield from self._chart(party)
        kept = LAPS * self.effort.batch + self._party_cost
        yield from self.learner.refine(int(REFINING * max(target.left - kept, target.left / 3)))
        # Until a fresh party says otherwise, this one vouches for half its number.
        self.unchecked |= party.strength < 2 * self._explorers_needed()

    def check(self) -> Asking[Party | None]:
        """A fresh party, if it finds mass that the fit misses and there is enough left to mend it."""
        target, learner, needed = self.target, self.learner, self._explorers_needed()
        if self.unfinished or target.left < self._party_cost // 2 + self.effort.batch:
            return None
        known = self.atlas.covering(learner.leader, learner.log_mass, self.brief.room.components)
        self._explorers = max(self._explorers, target.whole_calls(needed + target.width - 1))
        party = yield from self._send_party(CHECKING)
        if party is None or not party.arrived:
            return None
        self.witnesses, self.unchecked = party.settled, party.strength < needed
        charted = len(self.atlas.modes)
        yield from self._chart(party)
        peaks = self.atlas.uncovered(known, learner.log_mass, ALARMING, charted)
        table = mass_by_weight(target, party.settled, known, learner.log_mass)
        samples = self.brief.replicates * self.brief.length
        missed = share_unseen(table, samples)
        # Less than the error of a fair estimate is not worth mending.
        missed *= missed > samples**-0.5
        if not (missed or peaks) or target.left < GATHERED[0] * self.effort.batch:
            return None
        self.unchecked |= bool(peaks or missed > LARGEST_MISS)
        self._explorers *= 2 if peaks else 1
        return party

    def gather(self) -> Asking[None]:
        """Spend what the plan has left. A search that has overrun it gathers a little anyway."""
        target, effort = self.target, self.effort
        racing = effort.batch * (LAPS if self.learner.divergence < FAR else 2)
        count, (fewest, most) = effort.planned - target.spent - racing, GATHERED
        if not effort.exact and count < (fewest - 1) * effort.batch:
            count = max(self._party_cost // 2, fewest * effort.batch)
        elif not effort.exact:
            count = min(count, most * effort.batch)
        yield from self.learner.gather(min(count, max(target.left - racing, target.left // 2)))

    def choose(self) -> Asking[None]:
        target, effort, entries = self.target, self.effort, self._entries()
        self.winner = min(entries, key=lambda entry: entry.variance)
        laps = (
            min(max(effort.planned - target.spent, LAPS * effort.batch), target.left)
            // effort.batch
        )
        self.winner, self.coefficients = yield from race(
            target, entries, self.brief, laps, self.rng
        )

    def make_do(self) -> None:
        """The evaluations ran out in the middle of a step."""
        self.unfinished = True
        if self.learner.fits:
            self.winner = min(self._entries(), key=lambda entry: entry.variance)

    def outcome(self) -> Outcome:
        brief, proposal, table = self.brief, self.winner.proposal, np.zeros(WEIGHT_OCTAVES)
        sample = self.learner.ground.sample if self.learner.rounds else None
        if sample and self.witnesses:
            table = np.maximum.reduce([
                mass_by_weight(self.target, self.witnesses, proposal, sample.log_mass),
                sample.mass_by_weight(proposal.defended_log_density(sample.points.z)),
                self.atlas.mass_by_weight(proposal, sample.log_mass),
            ])  # fmt: skip
        figures: dict[str, Any] = {"mass_by_weight": table}
        figures |= findings(brief.space, sample, self.target.event)
        notes = {
            "proposal": np.array(NAMES.index(self.winner.kind.name), np.int32),
            "components": np.array(self.winner.components, np.int32),
            "unfinished": np.array(self.unfinished),
            "unchecked": np.array(self.unchecked),
            **{name: np.array(value, brief.dtype) for name, value in figures.items()},
        }
        theta = packing.pack(proposal, brief.room, brief.dtype)
        return Outcome(theta, self.coefficients.astype(brief.dtype), notes)

    def _send_party(self, share: float, earlier: Proposal | None = None) -> Asking[Party | None]:
        target, room, before = self.target, self.brief.room, self.target.spent
        allowance, full = int(share * target.left), room.lead == room.dim
        party = yield from explore(target, self._explorers, allowance, full, earlier, self.rng)
        self._party_cost = target.spent - before
        return party

    def _chart(self, party: Party) -> Asking[None]:
        """Measure the party's peaks, and show the learner those that it misses."""
        learner, charted = self.learner, len(self.atlas.modes)
        allowance = int(MEASURING * self.target.left)
        yield from self.atlas.chart(self.target, party, learner.leader, learner.log_mass, allowance)
        learner.add_modes(self.atlas.uncovered(learner.leader, learner.log_mass, first=charted))

    def _explorers_needed(self) -> int:
        regions = self.learner.regions
        return CROWD * regions if regions > 1 else 0

    def _entries(self) -> list[Entry]:
        ground, room = self.learner.ground, self.brief.room
        starters = [k for k in self.kinds if not k.warped or self.learner.roster.contends(k)]
        fits: dict[Kind, Proposal] = {}
        for kind in [k for k in starters if k.applies(ground)] or self.kinds[:1]:
            fits[kind] = kind.fit(ground)
            if kind.several and self.learner.rounds:
                fits[kind] = self.atlas.covering(
                    fits[kind], ground.sample.log_mass, room.components
                )
        useful = [kind for kind in fits if not kind.is_pointless(ground, fits[kind])]
        # Where each warped kind would repeat another, one of them must still run.
        if not any(kind.warped for kind in useful):
            useful += [kind for kind in fits if kind.warped][:1] or fits
        return [finish(kind, fits[kind], ground) for kind in dict.fromkeys(useful)]
