"""One search's state, and its steps."""

import contextlib
import math
from typing import Any

import numpy as np

from ..engine.questions import Outcome
from ..proposals import unpacking
from ..proposals.base import Proposal
from ..proposals.packing import pack
from ..proposals.warped import Warped
from ..results.diagnostics import LARGEST_MISS
from .atlas import Atlas
from .audit import ALARMING, CROWD, Audit
from .brief import Brief
from .explore.party import Party, explore
from .findings import findings, leading_design_points
from .finish import Entry, finish
from .kinds import KINDS, NAMES, Kind
from .learner import FAR, Learner
from .race import race
from .reach import share_cut_off
from .roster import CLOSE
from .sample import Sample
from .target import Asking, Points, Target
from .weighted import Floats

EXPLORING, MEASURING, REFINING, CHECKING = 0.3, 0.2, 0.6, 0.5
"""The most that each step aims to spend, as a share of what the search has left."""
LAPS = 5
"""Enough to try three kinds and then the two best again."""
GATHERED = (3, 12)
"""The batches for the last fit: at least, and at most however many the plan has left over."""
SURPRISE = 0.3
"""In nats. A rise in the divergence that shows a new region, and not noise."""
NEARLY_EXACT = 0.015
"""In one region, a simple kind with less relative variance seldom loses to a flexible one."""


class Survey:
    def __init__(self, brief: Brief, rng: np.random.Generator) -> None:
        self.brief, self.effort, self.rng = brief, brief.effort, rng
        self.target, self.atlas = self._make_target(), Atlas(brief.room.dim)
        every = [kind() for kind in KINDS if kind.has_room(brief.room)]
        self.kinds: list[Kind] = [kind for kind in every if brief.wanted in (None, kind.name)]
        teachers = [kind for kind in self.kinds if kind.learns] or [k for k in every if k.learns]
        self.learner = Learner(self.target, brief.effort, brief.room, teachers, self.atlas, rng)
        self.audit = Audit(self.learner, brief.replicates * brief.length)
        self.winner = Entry(every[0], Warped.nominal(brief.room.dim, brief.room.lead), math.inf)
        self.coefficients = np.zeros((brief.outputs, brief.controls))
        self.witnesses: list[Points] = []
        """Each party's particles, in order. The first party's count only until there are others."""
        self.unfinished = self.unchecked = self._outdone = False
        self._founders = self._cut_off = 0.0
        self._explorers, self._party_cost = brief.effort.particles, 0

    def explore(self) -> Asking[Party | None]:
        earlier = self.brief.earlier and unpacking.on_host(self.brief.earlier)
        party = yield from self._send_party(EXPLORING, earlier)
        if party is not None:
            self.unfinished, self.witnesses = not party.arrived, [party.settled]
            if self.unfinished and self.target.complement:
                return None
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
        self.unchecked |= party.strength < CROWD * self.audit.regions()[0]

    def check(self) -> Asking[Party | None]:
        """A fresh party, if it finds mass that the fit misses and there is enough left to mend it.

        Parties go out until they have been strong enough to find one more region like the others.
        """
        target, learner, strength = self.target, self.learner, 0
        regions, rarest = self.audit.regions()
        known = self.atlas.covering(learner.leader, learner.log_mass, self.brief.room.components)
        while not self.unfinished and target.left >= self._party_cost // 2 + self.effort.batch:
            self._explorers = max(
                self._explorers, target.whole_calls(2 * (CROWD * rarest - strength))
            )
            party = yield from self._send_party(CHECKING)
            if party is None or not party.arrived:
                break
            charted, descended = len(self.atlas.modes), self.atlas.design.size
            strength += party.strength
            yield from self._chart(party)
            peaks = self.atlas.uncovered(known, learner.log_mass, ALARMING, charted)
            allowance = min(self._party_cost // 3, target.left // 4)
            party, missed = yield from self.audit.cross_examine(party, known, allowance)
            self.witnesses.append(party.settled)
            self.unchecked = strength < CROWD * regions
            lost = self.atlas.neglected(known, learner.log_mass, ALARMING, descended)
            if not self.brief.wanted:
                self._outdone = self.audit.nominal_beats(known, self.witnesses)
            if self._outdone or (target.edged and learner.divergence > 3 * FAR):
                break
            news = missed or peaks or np.exp(lost.log_mass).sum() > self.audit.noise / 2
            if news and target.left >= GATHERED[0] * self.effort.batch:
                self.unchecked |= bool(peaks or missed > LARGEST_MISS)
                return party
            if strength >= CROWD * rarest:
                break
        return None

    def gather(self) -> Asking[None]:
        """Spend what the plan has left. A search that has overrun it gathers a little anyway."""
        target, effort = self.target, self.effort
        if self._outdone and not effort.exact:
            return
        racing = effort.batch * (LAPS if self.learner.divergence < FAR else 2)
        count, (fewest, most) = effort.planned - target.spent - racing, GATHERED
        if not effort.exact and target.event and self.brief.room.reflections:
            # An event's estimate can use what is left, and in many dimensions gains more by it.
            count = fewest * effort.batch
        elif not effort.exact and count < (fewest - 1) * effort.batch:
            wanted = 0 if self.learner.ground.is_gaussian else self._party_cost // 2
            count = max(wanted, fewest * effort.batch)
        elif not effort.exact:
            count = min(count, most * effort.batch)
        before = self.learner.divergence
        yield from self.learner.gather(min(count, max(target.left - racing, target.left // 2)))
        # So many draws can turn up a region of their own, which then needs more than one fit.
        spare, surprised = target.left - racing, self.learner.divergence > before + SURPRISE
        if surprised and spare > 2 * fewest * effort.batch and not effort.exact:
            yield from self.learner.refine(min(spare // 4, most * effort.batch))
            yield from self.learner.gather(fewest * effort.batch)

    def sound_the_tails(self) -> Asking[None]:
        """An event's indicator cannot grow out there, so its draws show all that is lost."""
        if self.learner.rounds and self.target.grows:
            sample = self.learner.ground.sample
            self._cut_off = yield from share_cut_off(self.target, self.brief.space, sample)

    def choose(self) -> Asking[None]:
        target, effort, entries = self.target, self.effort, self._entries()
        self.winner = min(entries, key=lambda entry: entry.variance)
        allowance = min(max(effort.planned - target.spent, LAPS * effort.batch), target.left)
        laps = race(target, entries, self.brief, allowance // effort.batch, self.rng)
        self.winner, self.coefficients = yield from laps

    def make_do(self) -> None:
        """The evaluations ran out in the middle of a step, or a fit broke down."""
        self.unfinished = True
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.learner.fits:
                self.winner = min(self._entries(), key=lambda entry: entry.variance)

    def outcome(self) -> Outcome:
        brief, proposal = self.brief, self.winner.proposal
        sample = self.learner.ground.sample if self.learner.rounds else None
        table = self.audit.table(self.witnesses[1:] or self.witnesses, proposal)
        figures = self._figures(sample, table)
        landmarks = None
        if brief.is_one_event:
            z, about = leading_design_points(self.atlas.design, sample)
            figures, landmarks = figures | about, z.astype(brief.dtype)
        notes = {
            "proposal": np.array(NAMES.index(self.winner.kind.name), np.int32),
            "components": np.array(self.winner.components, np.int32),
            "unfinished": np.array(self.unfinished),
            "stepped": np.array(self.target.stepped),
            "unchecked": np.array(self.unchecked or self.audit.is_inbred(self._founders)),
            **{name: np.array(value, brief.dtype) for name, value in figures.items()},
        }
        if brief.is_one_event:
            notes["importance"] = brief.space.by_input(notes["importance"])
            notes["complement"] = np.array(self.target.complement)
        theta = pack(proposal, brief.room, brief.dtype)
        return Outcome(theta, self.coefficients.astype(brief.dtype), notes, landmarks)

    def _figures(self, sample: Sample | None, mass_by_weight: Floats) -> dict[str, Any]:
        found = findings(self.brief.space, sample, self.brief.is_one_event)
        beyond = max(found["beyond"], self._cut_off)
        return found | {"beyond": beyond, "mass_by_weight": mass_by_weight.max(0)}

    def _make_target(self) -> Target:
        brief = self.brief
        sizes = {"width": self.effort.width, "most": self.effort.most, "dtype": brief.dtype}
        return Target(
            brief.returns, brief.room.dim, brief.outputs, gradients=brief.gradients, **sizes
        )

    def _expedition(self, allowance: int, earlier: Proposal | None) -> Asking[Party | None]:
        full = self.brief.room.is_full
        return explore(self.target, self._explorers, allowance, full, earlier, self.rng)

    def _send_party(self, share: float, earlier: Proposal | None = None) -> Asking[Party | None]:
        target, before = self.target, self.target.spent
        party = yield from self._expedition(int(share * target.left), earlier)
        self._party_cost = target.spent - before
        self._founders += party.founders if party else 0
        return party

    def _chart(self, party: Party) -> Asking[None]:
        """Measure the party's peaks, and show the learner those that it misses."""
        learner, charted = self.learner, len(self.atlas.modes)
        allowance = int(MEASURING * self.target.left)
        yield from self.atlas.chart(self.target, party, learner.leader, learner.log_mass, allowance)
        learner.add_modes(self.atlas.uncovered(learner.leader, learner.log_mass, first=charted))

    def _entries(self) -> list[Entry]:
        learner, ground = self.learner, self.learner.ground
        if self._outdone:
            return [finish(self.kinds[0], self.kinds[0].fit(ground), ground)]
        contends = learner.roster.contends
        ranked = [kind for kind in learner.fits if kind in self.kinds] or self.kinds
        leader = next(filter(contends, ranked), ranked[0])
        fits: dict[Kind, Proposal] = {}
        entries: list[Entry] = []
        for kind in self.kinds:
            if kind.learns and (not contends(kind) or self._is_outclassed(kind, leader, entries)):
                continue
            if kind.applies(ground):
                fits[kind] = self._last_fit(kind)
                if not kind.is_pointless(ground, fits[kind]):
                    entries.append(finish(kind, fits[kind], ground))
        if not any(entry.kind is leader or self._is_nearly_exact(entry) for entry in entries):
            # It has ceased to apply, or repeats a kind which may be absent or worse fitted.
            fit = fits.get(leader) or self._last_fit(leader)
            rivals = [ground.misfit(fits[entry.kind]) for entry in entries if entry.kind.learns]
            if not rivals or np.min(rivals) > ground.misfit(fit) + CLOSE:
                entries.append(finish(leader, fit, ground))
        return entries

    def _is_outclassed(self, kind: Kind, leader: Kind, entries: list[Entry]) -> bool:
        if kind.is_flexible and any(map(self._is_nearly_exact, entries)):
            return True
        rivals = [other for other in self.kinds if self.learner.roster.contends(other)]
        return kind is not leader and any(r.supersedes(kind, self.learner.ground) for r in rivals)

    def _is_nearly_exact(self, entry: Entry) -> bool:
        simple = entry.kind.learns and not entry.kind.is_flexible and entry.variance < NEARLY_EXACT
        return simple and self.learner.is_one_region(entry.proposal)

    def _last_fit(self, kind: Kind) -> Proposal:
        learner, fit = self.learner, kind.fit(self.learner.ground)
        if kind.several and learner.rounds:
            return self.atlas.covering(fit, learner.log_mass, self.brief.room.components)
        return fit
