"""Pooling draws with particles, and choosing which kinds to fit and to race."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from adamc_jax.proposals.warped import Axes, Component, Warped
from adamc_jax.results.diagnostics import share_unseen
from adamc_jax.search.audit import Audit, mass_by_weight
from adamc_jax.search.brief import Brief
from adamc_jax.search.effort import make_effort, make_room
from adamc_jax.search.finish import Entry
from adamc_jax.search.kinds.nominal import Nominal
from adamc_jax.search.kinds.product import Product
from adamc_jax.search.learner import Learner
from adamc_jax.search.nets import sobol_uniforms
from adamc_jax.search.race import log_gain, race, starters
from adamc_jax.search.roster import Roster
from adamc_jax.search.sample import bridge, shares_by_part
from adamc_jax.search.survey import Survey
from adamc_jax.search.tails.aim import Bands
from adamc_jax.search.tails.tail import Tail
from adamc_jax.search.tails.target import TailTarget
from adamc_jax.search.target import Points
from adamc_jax.search.weighted import normalised

from .helpers import served, target

ONE_EYED = Warped(
    np.ones(1),
    (Component(np.array([2.0]), np.array([[0.1]])),),
    Axes.original(1),
    *np.zeros((2, 0)),
)


def twin_points(z):
    """The target is an equal mixture at ±2, of mass one."""
    density = stats.norm.pdf(z, [[-2], [2]], 0.1).mean(0)
    return Points(z[None], np.log(density) - stats.norm.logpdf(z), z[None][:0])


def test_particles_stand_in_where_no_draw_goes(rng):
    drawn = twin_points(rng.normal(2, 0.1, 1000))
    particles = twin_points(rng.normal(np.tile([-2, 2], 50), 0.1))
    log_q = ONE_EYED.log_density(np.hstack([drawn.z, particles.z]))
    sample = bridge(target(1), drawn, particles, log_q, 100)
    assert sample.log_mass == pytest.approx(0, abs=0.01)
    assert sample.weight @ (sample.points.z[0] < 0) == pytest.approx(0.5, abs=0.01)


def test_witnesses_measure_what_a_proposal_misses(rng):
    witnesses = twin_points(rng.normal(np.repeat([-2, 2], [30, 70]), 0.1))
    assert share_unseen(mass_by_weight(target(1), witnesses, ONE_EYED, 0), 1e5) == pytest.approx(
        0.3
    )
    assert share_unseen(mass_by_weight(target(1), witnesses, Warped.nominal(1, 1), 0), 1e5) == 0


def test_the_race_tells_smooth_weights_from_rough_ones(rng):
    u = sobol_uniforms(2, 4096, rng)
    smooth, rough = (w - w.mean() for w in (np.exp(u.sum(0)), rng.standard_normal(4096)))
    assert log_gain(smooth[None], 2**14) < -8 and log_gain(rough[None], 2**14) > -3


def test_a_fit_that_gains_nothing_on_the_inputs_own_axes_does_not_start():
    plain = Entry(Nominal(), Warped.nominal(2, 2), 0.2)
    turned = dataclasses.replace(plain.proposal, components=(Component(np.zeros(2), np.tri(2)),))
    rivals = [(plain.proposal, 0.19), (plain.proposal, 0.1), (turned, 0.19)]
    entries = [plain, *(Entry(Product(), *rival) for rival in rivals)]
    assert list(map(id, starters(entries))) == [id(entries[i]) for i in (0, 2, 3)]


def test_a_kind_that_falls_behind_rests_and_is_tried_again():
    roster = Roster(["leader", "rival", "poor"])
    roster.record({"leader": 1.0, "rival": 1.1, "poor": 3.0}, {})
    assert roster.line_up(1) == ["leader", "rival"] and not roster.contends("poor")
    roster.record({"leader": 1.0, "rival": 1.1}, {})
    assert "poor" not in roster.line_up(2) and "poor" in roster.line_up(3)


def test_a_heavy_tail_keeps_the_leader_out_of_the_race():
    roster = Roster(["leader", "rival"])
    roster.record({"leader": 1.2, "rival": 1.6}, {"leader": 30.0, "rival": 7.0})
    assert roster.contends("rival") and not roster.contends("leader")


def survey_of_a_tail(edge, rng):
    """One that has learned the event, and a function that carries out its further steps."""
    effort = make_effort(10**5, 2, "event", True, 20_000, 50_000, False)
    room = make_room(10**5, 2, "event", None)
    brief = Brief(None, "event", 1, 0, True, False, effort, room, None, None, True, 8, 8192, float)
    survey = Survey(brief, rng)
    carry_out = lambda step: served(step, lambda z: edge - z[0], survey.target)
    carry_out(survey.learn_from(carry_out(survey.explore())))
    return survey, carry_out


def test_a_leader_that_ceases_to_apply_still_beats_plain_sampling(rng, monkeypatch):
    survey, carry_out = survey_of_a_tail(5, rng)
    for kind in survey.learner.roster.kinds:
        monkeypatch.setattr(type(kind), "applies", lambda self, ground: False)
    carry_out(survey.choose())
    z, _ = survey.winner.proposal.draw(sobol_uniforms(3, 1024, rng))
    assert np.mean(z[0] > 5) > 0.25


@pytest.mark.parametrize(("offset", "enters"), [(0, False), (3, True)])
def test_a_leader_that_repeats_another_kind_races_only_if_better(rng, monkeypatch, offset, enters):
    survey, _ = survey_of_a_tail(5, rng)
    leader = next(iter(survey.learner.fits))
    fit = leader.fit(survey.learner.ground)
    moved = tuple(dataclasses.replace(c, mean=c.mean + offset) for c in fit.components)
    rival = dataclasses.replace(fit, components=moved)
    monkeypatch.setattr(survey, "_last_fit", lambda kind: fit if kind is leader else rival)
    monkeypatch.setattr(survey.learner.roster, "contends", lambda kind: True)
    for kind in survey.kinds:
        monkeypatch.setattr(kind, "is_pointless", lambda *_, kind=kind: kind is leader)
    assert (leader in [entry.kind for entry in survey._entries()]) == enters


def test_a_race_of_one_lap_does_not_go_to_the_first_runner(rng):
    survey, carry_out = survey_of_a_tail(1.5, rng)
    entries = survey._entries()
    assert not starters(entries)[0].kind.learns
    winner, _ = carry_out(race(survey.target, entries, survey.brief, 1, rng))
    assert winner.kind.learns


@pytest.mark.parametrize(("rises", "rounds"), [([], 2), ([0, 0.5, 0.5, 0.2], 5), ([0, 0.01], 2)])
def test_rounds_go_on_while_they_find_mass(rng, rises, rounds):
    effort, room = make_effort(10**5, 2, "log", True, 0, 10**6, False), SimpleNamespace(lead=2)
    learner, rises = Learner(target(2), effort, room, [], None, rng), iter(rises)
    sample = SimpleNamespace(ess=1000.0, log_mass=0.0)
    learner.ground, learner.roster.divergence = SimpleNamespace(sample=sample), 1.5

    def round_without_a_closer_fit(size):
        learner.rounds, learner.target.spent = learner.rounds + 1, learner.target.spent + size
        sample.log_mass += next(rises, 0)
        return iter(())

    learner._round = round_without_a_closer_fit
    list(learner.refine(10**5))
    assert learner.rounds == rounds


def test_one_lagging_party_does_not_make_plain_sampling_look_good(rng):
    z = rng.standard_normal((1, 100))
    lagging, arrived = (Points(z, np.full(100, nats), z[:0]) for nats in (3.0, 12.0))
    audit = Audit(SimpleNamespace(target=target(1), log_mass=0.0, divergence=1.0), samples=10**5)
    assert audit.nominal_beats(ONE_EYED, [lagging])
    assert not audit.nominal_beats(ONE_EYED, [arrived, lagging])


@pytest.mark.parametrize(("deepest", "beats"), [(5.0, True), (20.0, False)])
def test_plain_sampling_must_reach_a_curves_rarest_band_to_win(rng, deepest, beats):
    curve = TailTarget(1, False, gradients=False, width=32, most=0)
    tail = Tail(np.array([0.0, 1.0]), np.array([-3.0, -deepest]))
    curve.bands = {1: Bands(tail, tail.scores, tail.depths)}
    z = rng.standard_normal((1, 100))
    mostly_shallow = Points(z, 1.0 * (np.arange(100) < 40), z[:0])
    audit = Audit(SimpleNamespace(target=curve, log_mass=-deepest, divergence=1.0), samples=10**5)
    assert audit.nominal_beats(ONE_EYED, [mostly_shallow]) == beats


@np.errstate(divide="ignore")
def test_a_shortfalls_excess_is_checked_apart_from_its_chance():
    """f is a unit exponential, and the proposal misses whatever is `gap` beyond the knot."""
    knot, gap, step = np.array([3.0]), 5.0, 0.01
    f = np.arange(step / 2, 40, step)
    tail = Tail(f, np.log(step) - f)
    curve = TailTarget(1, True, gradients=False, width=32, most=0)
    curve.bands = {1: Bands(tail, knot, tail.depth(knot), ((knot[0], -knot[0]),))}
    share, log_ratio = normalised(curve.log_factor(f) - f), np.where(f > knot + gap, 50.0, 0.0)
    table = shares_by_part(curve, Points(f[None], f, f[None][:0]), log_ratio, share)
    missed = table[curve.part_for(knot), -1]
    np.testing.assert_allclose(missed, np.exp(-gap) * np.array([1, 1 + gap]), rtol=1e-3)


def test_every_size_grows_with_the_budget():
    def sizes(budget):
        room, effort = (
            make_room(budget, 500, "event", None),
            make_effort(budget, 500, "event", True, 0, 0, False),
        )
        return room.lead, room.components, room.bends, effort.batch, effort.particles

    assert np.all(np.diff([sizes(2**power) for power in (17, 24, 31)], axis=0) > 0)
