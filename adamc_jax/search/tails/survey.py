"""The search's steps for a range of levels.

Parties climb each tail as they would an event, and the first ones show where the levels lie. The
proposal is then learned as for any target, which is aimed again as its draws measure the tails.
"""

import math
from typing import Any

import numpy as np

from ...proposals.base import Proposal
from ...results.curve import Knots
from ..brief import Brief
from ..explore.descend import DesignPoints
from ..explore.moves import best_move
from ..explore.party import Party, explore
from ..learner import FAR
from ..nets import sobol_normals
from ..reach import share_outside
from ..sample import Sample
from ..survey import Survey
from ..target import Asking, Points, Target, join
from ..weighted import Floats, normalised, resample
from . import knots
from .aim import Levels, Thresholds, pivot_level
from .side import Side
from .tail import Tail
from .target import LARGEST, TailTarget

FIRST_DOUBT, LEAST_DOUBT = 1.0, 0.15
"""In nats: how far out the particles' depths may be, and those from the draws of a close fit."""
SETTING_OUT = 3.0
"""What a climb costs beyond its depth, in the same units."""


class TailSurvey(Survey):
    target: TailTarget
    _aim: Levels | Thresholds

    def __init__(self, brief: Brief, rng: np.random.Generator) -> None:
        assert brief.curve
        self.curve, self._doubt = brief.curve, FIRST_DOUBT
        super().__init__(brief, rng)

    def _make_target(self) -> Target:
        brief, effort = self.brief, self.effort
        sizes = {"width": effort.width, "most": effort.most, "gradients": brief.gradients}
        return TailTarget(brief.room.dim, self.curve.task == "shortfall", **sizes)

    def explore(self) -> Asking[Party | None]:
        target = self.target
        plain = yield from target.evaluate(sobol_normals(target.dim, target.width, self.rng))
        target.pivot = np.quantile(plain.score, pivot_level(self.curve), method="lower")
        if self.curve.task == "exceedance":
            self._aim = Thresholds(np.array(self.curve.at, self.brief.dtype), target.pivot)
        else:
            self._aim = Levels(self.curve)
        return (yield from super().explore())

    def learn_from(self, party: Party) -> Asking[None]:
        yield from super().learn_from(party)
        while self._aim_again() and self.target.left > 2 * self._party_cost:
            yield from self.learner.refine(self._party_cost // 2)

    def sound_the_tails(self) -> Asking[None]:
        """f may reach the end of the floats before its inputs do, which hides how the target falls.
        So mass that has come half way there, in logs, is taken to go on."""
        yield from super().sound_the_tails()
        if self.learner.rounds and self.target.grows:
            sample = self.learner.ground.sample
            half_way = math.sqrt(LARGEST) * math.sqrt(max(abs(self.target.pivot), 1))
            self._cut_off = max(self._cut_off, sample.weight @ (sample.points.score >= half_way))

    def _figures(self, sample: Sample | None, mass_by_weight: Floats) -> dict[str, Any]:
        figures, found = super()._figures(sample, mass_by_weight), self._knots()
        part = np.minimum(self.target.part_for(found.knots), len(mass_by_weight) - 1)
        figures["mass_by_output"] = mass_by_weight[part]
        if self.curve.task == "exceedance":
            lost = np.zeros(len(self.curve.at))
            if sample is not None and figures["beyond"]:
                lost += [self._out_of_reach(sample, at) for at in self.curve.at]
            figures |= {"beyond": lost.max(), "beyond_by_output": lost}
        return figures | found._asdict()

    def _out_of_reach(self, sample: Sample, threshold: float) -> float:
        """Of one threshold's own count. Another may have drawn the target to the inputs' end."""
        side = (sample.points.score > threshold) == (threshold >= self.target.pivot)
        if not (counted := side & (sample.weight > 0)).any():
            return 0.0
        weight = normalised(np.where(counted, sample.log_chance, -np.inf))
        return share_outside(self.brief.space, sample._replace(weight=weight))

    def _knots(self) -> Knots:
        target, at, dtype = self.target, self.curve.at, self.brief.dtype
        if self.curve.task == "exceedance":
            return Knots.at(np.array(at, dtype))._replace(pivot=target.pivot)
        if not target.bands:
            return Knots.at(np.zeros(len(knots.planned(at)), dtype))
        seen = np.hstack(target.seen)[0]
        return knots.placed(knots.planned(at), self._measured(), target.pivot, seen, dtype)

    def _expedition(self, allowance: int, earlier: Proposal | None) -> Asking[Party | None]:
        target, room, first = self.target, self.brief.room, not self.target.bands
        if first:
            goals = {sign: self._aim.goal(sign, self._doubt) for sign in self._aim.sides}
            costs = {sign: 0 if goal < math.inf else depth for sign, (goal, depth) in goals.items()}
        else:
            goals = {sign: (bands.edges[-1], math.inf) for sign, bands in target.bands.items()}
            costs = {sign: bands.deepest for sign, bands in target.bands.items()}
        parties, passed, bands = {}, [], dict(target.bands)
        for sign, goal in goals.items():
            side = Side(target, sign, *goal)
            share = (costs[sign] + SETTING_OUT) / sum(x + SETTING_OUT for x in costs.values())
            sizes = self._explorers, int(share * allowance), room.is_full
            if (party := (yield from explore(side, *sizes, earlier, self.rng))) is None:
                return None
            points, log_mass = side.passed(party.settled)
            tail = Tail(points.score, log_mass)
            known = bands.setdefault(sign, self._aim.bands(sign, tail, self._doubt)).tail
            # Each party's own depths drift, but its particles must share out the target's mass.
            log_mass = log_mass + tail.depth(points.score) - known.depth(points.score)
            own = ((sign * points.score >= target.pivot) == (sign > 0)) | (len(goals) == 1)
            passed.append((_with_sign(points, sign).take(own), log_mass[own]))
            # Particles that all end on one atom have gone as far as anything can show the way.
            ended = party.arrived or not np.ptp(party.settled.score)
            parties[sign] = party._replace(arrived=ended or not self._aim.must_arrive(sign))
            target.stepped |= side.stepped
        target.bands = bands
        return self._united(parties, passed)

    def _united(self, parties: dict[int, Party], passed: list[tuple[Points, Floats]]) -> Party:
        """One party whose particles follow the target, from the points that the climbs passed."""
        target, rng, lead = self.target, self.rng, parties[self.target.leading]
        points = join([points for points, _ in passed])
        log_mass = np.concatenate([log_mass for _, log_mass in passed])
        weight = normalised(log_mass + target.log_factor(points.score))
        particles, settled = (
            points.take(rng.permutation(resample(weight, like.size, rng.random())))
            for like in (lead.particles, lead.settled)
        )
        move = best_move(target, False, rng)
        move.step = lead.move.step
        return lead._replace(
            particles=particles,
            settled=settled,
            visited=join([_with_sign(party.visited, sign) for sign, party in parties.items()]),
            move=move,
            arrived=all(party.arrived for party in parties.values()),
            founders=min(party.founders for party in parties.values()),
        )

    def _measured(self) -> dict[int, Tail]:
        """By the draws, unless their fit is so poor that the particles know better."""
        tails = {sign: bands.tail for sign, bands in self.target.bands.items()}
        if not (self.learner.rounds and self.learner.divergence < 3 * FAR):
            return tails
        sample = self.learner.ground.sample
        sample = sample.take(sample.weight > 0)
        score, log_mass = sample.points.score, sample.log_chance
        return {
            sign: tail.corrected(self.target.bands[sign].edges[0], sign * score, log_mass)
            for sign, tail in tails.items()
        }

    def _aim_again(self) -> bool:
        """Whether the target has moved so far that the fit no longer suits it."""
        target, old = self.target, self.target.bands
        tails, leading = self._measured(), target.leading
        moved = max(
            np.abs(tails[sign].depth(bands.edges) - bands.tail.depth(bands.edges)).max()
            for sign, bands in old.items()
        )
        far = bool(moved > FIRST_DOUBT)
        doubt = FIRST_DOUBT if far else LEAST_DOUBT * math.exp(self.learner.divergence)
        self._doubt = min(doubt, FIRST_DOUBT)
        target.bands = {
            sign: self._aim.bands(sign, tail, self._doubt) for sign, tail in tails.items()
        }
        deeper = target.bands[leading].deepest - tails[leading].depth(old[leading].edges[-1])
        design = self.atlas.design if leading == target.leading else DesignPoints.none(target.dim)
        self.atlas.design = design.deepened(deeper) if deeper else design
        kept = [w.take(target.log_factor(w.score) > -np.inf) for w in self.witnesses]
        self.witnesses = [witnesses for witnesses in kept if witnesses.size]
        self.learner.follow_the_target()
        return far


def _with_sign(points: Points, sign: int) -> Points:
    """From a side's scores back to f."""
    return points._replace(score=np.where(points.score > -np.inf, sign * points.score, -np.inf))
