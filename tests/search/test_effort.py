"""What the search fits and prefers. An easy target ends it early, and a hard one does not."""

import dataclasses

import numpy as np
import pytest

from adamc_jax.inputs.distributions import read_distribution
from adamc_jax.inputs.standard_normal import StandardNormal
from adamc_jax.proposals.warped import Component, Warped
from adamc_jax.search.brief import Brief
from adamc_jax.search.effort import make_effort, make_room
from adamc_jax.search.finish import Entry
from adamc_jax.search.kinds import KINDS, Mixture, Nominal
from adamc_jax.search.outline import search
from adamc_jax.search.race import race
from adamc_jax.search.survey import Survey

from .helpers import served


def skewed(z):
    return -np.logaddexp(0, 4 * z).sum(0)


def two_curves(z):
    return -8 * (np.abs(z[0]) - 1.5 - z[1] ** 2 / 2) ** 2


def survey_for(budget, rng):
    effort = make_effort(budget, 2, "log", True, budget // 8, budget // 2, False)
    space, room = (
        read_distribution("dist", StandardNormal(2), np.inf),
        make_room(budget, 2, "log", None),
    )
    brief = Brief(
        space, "log", 1, 0, True, False, effort, room, None, None, True, 7, budget // 8, float
    )
    return Survey(brief, rng)


def searched(log_likelihood, budget, rng):
    survey = survey_for(budget, rng)
    served(search(survey), log_likelihood, survey.target)
    return survey


@pytest.fixture
def last_fits(monkeypatch):
    """The names of the kinds that were given one."""
    names, last_fit = [], Survey._last_fit
    monkeypatch.setattr(Survey, "_last_fit", lambda s, k: (names.append(k.name), last_fit(s, k))[1])
    return names


def test_no_flexible_kind_is_fitted_once_a_simple_one_is_nearly_exact(rng, last_fits):
    searched(skewed, 2**17, rng)
    assert "product" in last_fits
    assert not {kind.name for kind in KINDS if kind.is_flexible} & set(last_fits)


def test_separate_curved_regions_still_get_the_flexible_kinds(rng, last_fits):
    winner = searched(two_curves, 2**17, rng).winner
    assert winner.kind.is_flexible and winner.variance < 0.1
    assert "regional" in last_fits and "triangular" not in last_fits


def test_only_a_hard_targets_last_fit_keeps_growing_with_the_budget(rng):
    easy, hard = (searched(each, 2**22, rng).learner.ground for each in (skewed, two_curves))
    assert easy.sample.points.size < 60_000 < 90_000 < hard.sample.points.size


def with_a_light_peak(z):
    """A shifted normal, and a narrow one with 1% of the mass, over the nominal density."""
    narrow = np.log(0.01 / 0.5**2) - ((z - [[-2.5], [2.5]]) ** 2).sum(0) / (2 * 0.5**2)
    return np.logaddexp(z[0] - 0.5, narrow + (z**2).sum(0) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_light_second_peak_gets_a_component_of_its_own(seed, rng):
    assert searched(with_a_light_peak, 2**17, np.random.default_rng(seed)).winner.components > 1


@pytest.mark.parametrize(("predicted", "wins"), [(0.0, True), (1.0, False)])
def test_variance_that_a_lap_does_not_meet_still_counts(predicted, wins, rng):
    survey = survey_for(2**17, rng)
    flawless = Entry(Nominal(), Warped.nominal(2, 2), predicted)
    near = (Component(np.full(2, 0.1), np.eye(2)),)
    rival = Entry(Mixture(), dataclasses.replace(flawless.proposal, components=near), 0.02)
    laps = race(survey.target, [flawless, rival], survey.brief, 2, rng)
    assert (served(laps, lambda z: 0 * z[0], survey.target)[0] is flawless) == wins
