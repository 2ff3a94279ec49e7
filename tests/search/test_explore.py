import numpy as np
import pytest
from scipy import stats

from adamc_jax.engine.questions import NotFinite
from adamc_jax.proposals.warped import Warped
from adamc_jax.search.explore.anneal import next_level
from adamc_jax.search.explore.climb import climb
from adamc_jax.search.explore.modes import distinct, measure
from adamc_jax.search.explore.moves import Metric, best_move
from adamc_jax.search.explore.party import explore
from adamc_jax.search.explore.redraw import Redraw
from adamc_jax.search.explore.scout import scout
from adamc_jax.search.target import OutOfBudget, Points

from .helpers import served, target

SPREAD = np.array([[0.01], [0.3]])
MEAN, STD = 1 / (1 + SPREAD**2), SPREAD / np.hypot(1, SPREAD)


def peak(z):
    return stats.norm.logpdf(z, 1, SPREAD).sum(0)


def two_peaks(z):
    wide, narrow = (stats.norm.logpdf(z, at, std).sum(0) for at, std in ((-1, 0.2), (1, 0.05)))
    return np.logaddexp(wide, narrow)


def assert_follows_the_peak(z):
    """Four standard errors, for independent particles."""
    y, count = (z - MEAN) / STD, z.shape[1]
    assert np.all(np.abs(y.mean(1)) < 4 / count**0.5)
    assert np.all(np.abs(y.var(1) - 1) < 4 * (2 / count) ** 0.5)


@pytest.mark.parametrize("gradients", [True, False])
def test_a_move_mixes_and_keeps_the_target(gradients, rng):
    of = target(2, gradients=gradients)
    start = particles = served(of.evaluate(MEAN + STD * rng.standard_normal((2, 2048))), peak, of)
    move = best_move(of, True, rng)
    for _ in range(30):
        particles = served(move.sweep(particles, 1.0), peak, of)
    assert_follows_the_peak(particles.z)
    assert abs(np.corrcoef(start.z[1], particles.z[1])[0, 1]) < 0.1


def test_redrawing_from_a_wrong_proposal_keeps_the_target(rng):
    of = target(2)
    start = served(of.evaluate(MEAN + STD * rng.standard_normal((2, 2048))), peak, of)
    end = served(Redraw(of, rng).sweeps(Warped.nominal(2, 1), start, 30), peak, of)[-1]
    assert_follows_the_peak(end.z)
    assert np.mean(end.z[1] != start.z[1]) > 0.8


def test_a_level_keeps_its_share_and_waits_for_degenerate_particles(rng):
    score = -1e6 * rng.standard_normal(1000) ** 2
    spread, copies = (
        Points(score[None], score, score[None]),
        Points(0 * score[None], score, score[None]),
    )
    weight = np.exp(next_level(target(1), spread, np.zeros(1000), 0.0, 0.5, 1000) * score)
    assert 500 <= weight.sum() ** 2 / (weight @ weight) < 530
    assert next_level(target(1), spread, -50.0 * np.arange(1000), 0.0, 0.5, 1000) == 0
    assert next_level(target(1), copies, np.zeros(1000), 0.0, 0.5, 1000) == 0


def test_a_stepped_margin_takes_its_next_value(rng):
    score = np.where(np.arange(100) < 2, -1.0, -2.0)
    assert (
        next_level(
            target(1, "event"),
            Points(score[None], score, score[None]),
            np.zeros(100),
            -2.0,
            0.2,
            100,
        )
        == -1
    )


@pytest.mark.parametrize("allowance", [600, 20_000], ids=["leaping", "annealing"])
def test_a_party_reaches_an_event(allowance, rng):
    of = target(3, "event")
    party = served(explore(of, 256, allowance, True, None, rng), lambda z: 5 - z[0], of)
    assert party.arrived and party.settled.z[0].min() >= 5 and party.settled.z[0].mean() < 5.6


def test_a_party_that_runs_out_says_so(rng):
    of = target(2)
    party = served(explore(of, 64, 300, True, None, rng), lambda z: 1e12 * peak(z), of)
    assert not party.arrived


def test_scouts_find_what_is_zero_nearly_everywhere(rng):
    of = target(20, "value")
    points, _ = served(scout(of, 64, 10**4, None, rng), lambda z: np.exp(-300 * (z * z).sum(0)), of)
    assert np.isfinite(points.score).any() and not np.isfinite(points.score[:64]).any()


@pytest.mark.parametrize("gradients", [True, False])
def test_climbs_find_each_peak_and_its_mass(gradients, rng):
    of = target(3, gradients=gradients)
    starts = served(of.sloped(rng.standard_normal((3, 256))), two_peaks, of)
    tops = served(climb(of, starts, Metric(3, True), 10**5), two_peaks, of)
    frame = 0.2 * np.eye(3)
    modes = served(measure(of, distinct(of, tops, frame), frame, [], 10**4), two_peaks, of)
    truths = 3 * stats.norm.logpdf(1, scale=np.hypot(1, [0.05, 0.2]))
    np.testing.assert_allclose([mode.log_mass for mode in modes], truths, atol=0.01)


def test_the_account_counts_padding_and_refuses_to_overspend(rng):
    of = target(2, most=100)
    assert served(of.evaluate(np.zeros((2, 40))), peak, of).size == 40 and of.spent == 64
    with pytest.raises(OutOfBudget):
        served(of.evaluate(np.zeros((2, 33))), peak, of)


def test_a_nan_is_an_error_unless_it_is_remote_or_on_a_trajectory(rng):
    of, root = target(1), lambda z: np.sqrt(z[0])
    with pytest.raises(NotFinite):
        served(of.evaluate(np.array([[-1.0]])), root, of)
    assert served(of.evaluate(np.array([[-9.0]])), root, of).score == -np.inf
    assert served(of.sloped(np.array([[-1.0]])), root, of).score == -np.inf
