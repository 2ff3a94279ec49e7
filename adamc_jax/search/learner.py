"""Learning the target: fit the kinds of proposal, draw from the fits, and fit again."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..proposals.base import EVENING, Proposal
from ..proposals.products import Tilts
from ..proposals.theta import Room
from ..proposals.warped import Axes, Warped
from .atlas import Atlas, shares_of
from .effort import Effort, differenced
from .explore.descend import on_tangent_planes
from .explore.modes import Mode
from .explore.party import Party
from .explore.redraw import Redraw, swap
from .fit import clusters, directions
from .fit.clusters import Clusters
from .fit.warps import fit_warps
from .guide import at_modes, make_guide
from .kinds import Ground, Kind
from .pool import Pool
from .roster import CLOSE, Roster
from .sample import Sample, bridge, of_particles
from .target import COARSE_NUDGE, Asking, BrokenFit, Points, Target, join
from .weighted import Floats, log_normal, resample

FAR = 1.0
"""Above this divergence, in nats, the particles carry the fit, so they move in every round."""
PROGRESS = 0.85
"""A round is idle unless it brings the divergence below this share of the best so far. Until the
fit is `INFORMED`, a like gain in effective points counts too."""
DISCOVERY = 2.0
"""In standard errors. Nor is a round idle if the mass rises by so many: the draws are following a
neck or a tail that the particles did not enter, and there the divergence rises before it falls."""
INFORMED = 40
"""In effective points for each fitted axis. Short of it, a second idle round is allowed."""
STRAYS, ASTRAY = 4, 5.0
"""The draws that the leader underrates most are followed up, if that is by so many nats."""
GROWTH = 4
"""The most batches in one round."""
EASY_BATCH, EASY_DRAWS = 2048, 12 * 2048
"""For an easy target: the points that a mixture is tried on, and the draws for the last fit. With
more, one component is limited by its form and not by noise."""
HELD = 3
"""The pool's points, in the largest rounds that memory allows."""
WARP_ROUNDS = 2
"""A guide needs only rough warps. The last fit takes more."""


class Learner:
    """What is known of the target, and the proposals that have been fitted to it."""

    ground: Ground

    def __init__(
        self,
        target: Target,
        effort: Effort,
        room: Room,
        kinds: Sequence[Kind],
        atlas: Atlas,
        rng: np.random.Generator,
    ) -> None:
        self.target, self.effort, self.room, self.atlas, self.rng = target, effort, room, atlas, rng
        self.roster, self.rounds = Roster(kinds), 0
        self.fits: dict[Kind, Proposal] = {}
        """The leader first."""
        self._pool, self._redraw = Pool(HELD * effort.held), Redraw(target, rng)
        self._regressed: Points | None = None
        self._hinted: list[Mode] = []
        """Modes that the guide draws from, until the fit is close."""
        self._strays: list[Mode] = []
        self._unseeded: list[Mode] = []
        """Those that the mixture has yet to be offered."""

    @property
    def leader(self) -> Proposal:
        return next(iter(self.fits.values()))

    @property
    def divergence(self) -> float:
        return self.roster.divergence

    def is_one_region(self, proposal: Proposal) -> bool:
        """Whether nothing shows mass apart from the bulk that this proposal serves. A light region
        hardly moves a variance or a divergence, but it needs a component of its own."""
        return not self.atlas.adds_to(proposal, self.log_mass) and len(self.region_shares) == 1

    @property
    def _is_easy(self) -> bool:
        """Whether one component is close. Then the search's sizes stop growing with the budget."""
        simple = self.divergence < CLOSE and len(self.leader.shares) == 1 and not self.effort.exact
        return simple and self.is_one_region(self.leader)

    @property
    def _leans_on_particles(self) -> bool:
        """At an edge they move slowly, so fewer draws teach as much."""
        return self.divergence > FAR * (1 + self.target.edged)

    @property
    def _largest(self) -> int:
        """The most draws in one round."""
        return min(GROWTH, self.effort.held // self.effort.batch) * self.effort.batch

    @property
    def log_mass(self) -> float:
        """Before there are any draws, the particles' typical weight stands in for it."""
        if self.rounds:
            return self.ground.sample.log_mass
        particles = self._particles
        return np.median(self.target.log_density(particles) - self.leader.log_density(particles.z))

    @property
    def region_shares(self) -> Floats:
        """Of the mass, in each separate region that the leader serves."""
        if len(self.leader.shares) == 1 or not isinstance(self.leader, Warped):
            return np.ones(1)
        return self.ground.regions @ self.ground.sample.weight

    def take_in(self, party: Party) -> Asking[None]:
        """Go on with this party's particles. The first party's also give the first fit."""
        self._move, self._particles, self._settled = party.move, party.particles, party.settled
        self._worth = party.worth
        if self.fits:
            self._pool.doubt()
            return
        room = self.room
        axes = (yield from self._find_axes(party)) if room.reflections else Axes.original(room.dim)
        metric = party.move.metric
        frame = axes.undo(metric.frame) if metric.full else np.eye(room.lead)
        start = Clusters(np.ones(1), np.zeros((1, room.lead)), (frame @ frame.T)[None])
        self._stand_on(of_particles(self.target, party.settled, party.worth), axes, start)
        self._fit([k for k in reversed(self.roster.kinds) if k.first] or self.roster.kinds, {})

    def follow_the_target(self) -> None:
        """It has changed, so the points that are held stand for the new one."""
        self._pool.reweigh(self.target)
        sample = self._pool.sample()
        chosen = resample(sample.weight, self._particles.size, self.rng.random())
        self._particles = self._settled = sample.points.take(self.rng.permutation(chosen))
        self._stand_on(sample, self.ground.axes, self.ground.start)

    def add_modes(self, modes: Sequence[Mode]) -> None:
        self._hinted += modes
        self._unseeded += modes

    def refine(self, allowance: int) -> Asking[None]:
        """Rounds, until the leader is close or has stopped gaining."""
        target, batch = self.target, self.effort.batch
        limit, best, most, idle = target.spent + allowance, math.inf, 0.0, 0
        size = min(batch, target.whole_calls(allowance))
        while True:
            before, log_mass = target.spent, self.ground.sample.log_mass
            yield from self._round(size)
            ess, closer = self.ground.sample.ess, self.divergence < PROGRESS * best
            best = min(best, self.divergence)
            informed = ess > INFORMED * self.room.lead and best < 3 * FAR
            found = (self.log_mass - log_mass) * math.sqrt(ess) > DISCOVERY
            idle = 0 if closer or found or (not informed and PROGRESS * ess > most) else idle + 1
            most = max(most, ess)
            affordable = (limit - target.spent) * size // (target.spent - before)
            close = best < CLOSE and not self._pool.has_doubts
            if close or affordable < batch or idle > (not informed):
                return
            # Once a batch of this size has taught what it can, a larger one may teach more.
            size = min(size * (1 if closer else 2), self._largest, affordable // batch * batch)

    def gather(self, count: int) -> Asking[None]:
        """Spend `count` evaluations on large rounds, for the last fit."""
        target, limit, size = self.target, self.target.spent + count, self._largest
        while (left := self._draws_from(limit - target.spent)) >= target.width:
            last = left <= 3 * size // 2
            yield from self._round(target.whole_calls(left) if last else size)
            enough = self._is_easy and target.spent - (limit - count) >= EASY_DRAWS
            if enough or (last and not self.effort.exact):
                return

    def _draws_from(self, evaluations: int) -> int:
        return evaluations // 3 if self._leans_on_particles else evaluations

    def _round(self, size: int) -> Asking[None]:
        """Fit to what is known, draw from the fits, and judge them on those draws."""
        target = self.target
        if self.rounds:
            self._refit()
            size = min(size, target.whole_calls(EASY_DRAWS)) if self._is_easy else size
            if self._leans_on_particles:
                yield from self._move_particles(min(size, (target.left - size) // 2))
        count, (leader, *others) = self._particles.size, self.fits.values()
        others += [at_modes(modes) for modes in (self._hinted, self._strays) if modes]
        if (design := self.atlas.neglected(leader, self.ground.sample.log_mass)).size:
            others.append(Tilts.at(np.exp(EVENING * design.log_mass), design.z.T))
        guide = make_guide(leader, others, self.ground.sample, size, target.event)
        z = guide.draw(self.rng)
        answer = yield from target.ask(z)
        drawn = target.points(z, answer)
        log_q, each = guide.log_densities(np.hstack([z, self._settled.z]))
        target.latest = target.weights(answer, log_normal(z) - log_q[:size])
        batch = bridge(target, drawn, self._settled, log_q, min(self._worth, count))
        if not math.isfinite(batch.ess):
            raise BrokenFit

        divergences = dict(zip(self.fits, map(batch.divergence, each), strict=False))
        judged = self.fits if target.has_vast_edge else ()
        variances = dict(zip(judged, map(batch.variance, each), strict=False))
        self.roster.record(divergences, variances)
        self.fits = {
            kind: self.fits[kind] for kind in sorted(divergences, key=divergences.__getitem__)
        }
        self._hinted = self._hinted if self.divergence > CLOSE else []
        self._strays = self._far_out(
            z, (batch.log_density - each[np.argmin(list(divergences.values()))])[:size]
        )
        log_weight = batch.log_density - log_q
        log_weight = np.append(log_weight[:size], log_weight[-count:])
        self._particles = self._settled = swap(self._particles, drawn, log_weight, self.rng)
        self._worth += np.isin(self._particles.z[0], z[0]).sum()
        self.rounds += 1
        self._pool.add(batch, related=self._leans_on_particles)
        sample = self._pool.sample()
        self._stand_on(sample, *self._turned(self._seeded(sample.log_mass), drawn))

    def _far_out(self, z: Floats, log_ratio: Floats) -> list[Mode]:
        """One lucky draw cannot earn a component, but it can show the next guide where to look."""
        worst = np.argsort(-np.nan_to_num(log_ratio))[:STRAYS]
        if not self.room.is_full:
            return []
        metric = self._move.metric
        frame = metric.frame if metric.full else np.eye(self.room.dim)
        return [Mode(z[:, i], frame, 0.0) for i in worst if log_ratio[i] > ASTRAY]

    def _move_particles(self, trials: int) -> Asking[None]:
        """By about `trials` moves that follow the leader, and half as many that ignore it."""
        size = self.target.whole_calls(self._particles.size)
        if not (sweeps := trials // size):
            return
        self._particles = self._particles.take(np.arange(size) % self._particles.size)
        history = yield from self._redraw.sweeps(self.leader, self._particles, sweeps)
        kept, last = history[sweeps // 4 : -1 : 2], history[-1]
        for _ in range(round(sweeps / 2 / self._move.cost)):
            kept.append(last)
            last = yield from self._move.sweep(last, self.target.final_level)
        self._particles, self._settled = last, join([*kept, last])

    def _seeded(self, log_mass: float) -> Clusters:
        """The latest mixture, with a component at each new mode."""
        modes, self._unseeded, undo = self._unseeded, [], self.ground.axes.undo
        if not modes:
            return self.ground.start
        frames = np.array([undo(mode.frame) for mode in modes])
        means = np.array([undo(mode.mean) for mode in modes])
        seeds = Clusters(shares_of(modes, log_mass), means, frames @ frames.swapaxes(1, 2))
        return clusters.together(self.ground.start, seeds)

    def _stand_on(self, sample: Sample, axes: Axes, start: Clusters) -> None:
        batch, easy = self.effort.batch, self.rounds and self._is_easy
        self.ground = Ground(
            self.target,
            sample,
            axes,
            start,
            min(batch, EASY_BATCH) if easy else batch,
            self.atlas,
            self.room,
            self.rng,
        )

    def _refit(self) -> None:
        """Flexible kinds are dear, so they rest if a simple one is close and beats the leader.

        The simple one is judged on the points that it was fitted to, which flatters it. The cost of
        a mistake is one round's guide, since every kind that contends still gets a last fit.
        """
        kinds, sample, simple = self.roster.line_up(self.rounds), self.ground.sample, {}
        if any(kind.is_flexible for kind in kinds) and self.is_one_region(self.leader):
            # A mixture that is close from the start would otherwise never meet a rival.
            first = self.rounds == 1 and len(self.leader.shares) > 1
            simple = self._useful_fits(
                [k for k in (self.roster.kinds if first else kinds) if not k.is_flexible]
            )
            found = {
                k: sample.divergence(fit.log_density(sample.points.z)) for k, fit in simple.items()
            }
            ranked = sorted(found, key=found.__getitem__)
            if (
                ranked
                and found[ranked[0]] < min(self.divergence, CLOSE)
                and self.is_one_region(simple[ranked[0]])
            ):
                self.fits = {kind: simple[kind] for kind in ranked}
                return
        self._fit(kinds, simple)

    def _fit(self, kinds: Sequence[Kind], done: Mapping[Kind, Proposal]) -> None:
        """`done` has the fits that have been made already."""
        kinds = [kind for kind in kinds if kind.applies(self.ground)] or kinds[:1]
        # The leader stays even if it repeats another kind, which may not have been fitted.
        fits = {kinds[0]: done.get(kinds[0]) or self._with_warps(kinds[0].fit(self.ground))}
        fits |= done
        fits |= self._useful_fits([kind for kind in kinds if kind not in fits])
        self.fits = {kind: fits[kind] for kind in kinds if kind in fits}

    def _useful_fits(self, kinds: Sequence[Kind]) -> dict[Kind, Proposal]:
        fits = {kind: kind.fit(self.ground) for kind in kinds if kind.applies(self.ground)}
        useful = [kind for kind, fit in fits.items() if not kind.is_pointless(self.ground, fit)]
        return {kind: self._with_warps(fits[kind]) for kind in useful}

    def _with_warps(self, fit: Proposal) -> Proposal:
        return fit_warps(fit, self.ground.sample, WARP_ROUNDS) if isinstance(fit, Warped) else fit

    def _find_axes(self, party: Party) -> Asking[Axes]:
        target, slopes = self.target, party.settled.slope
        if not target.gradients:
            order = self.rng.permutation(party.particles.size)
            chosen = party.particles.take(order[: differenced(self.effort, target.dim)])
            slopes = chosen.z
            if chosen.size:
                chosen = yield from target.sloped(chosen.z, COARSE_NUDGE)
                slopes = chosen.slope
            if chosen.size and target.event:
                self.atlas.design = self.atlas.design.joined(
                    on_tangent_planes(target.at_edge(chosen))
                )
        self._regressed = None if slopes.any() else party.visited
        return directions.leading_axes(slopes, party.visited, target.event, self.room.reflections)

    def _turned(self, start: Clusters, drawn: Points) -> tuple[Axes, Clusters]:
        """Axes that come from a regression improve with each batch. The mixture turns with them."""
        old, (room, points) = self.ground.axes, (self.room, self._regressed)
        if points is None or points.size > min(INFORMED * room.dim, 2 * self.effort.held):
            return old, start
        self._regressed = join([points, drawn])
        axes = directions.leading_axes(
            drawn.z[:, :0], self._regressed, self.target.event, room.reflections
        )
        turn, unit = (
            axes.undo(old.apply(np.eye(room.dim, room.lead)))[: room.lead],
            np.eye(room.lead),
        )
        return axes, Clusters(
            start.mass, start.mean @ turn.T, unit + turn @ (start.covariance - unit) @ turn.T
        )
