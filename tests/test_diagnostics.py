import jax.numpy as jnp
import numpy as np
import pytest

import adamc_jax as am
from adamc_jax.methods import Fixed, ProjectedSGD

from .helpers import CALL, doubtful, run

pytestmark = pytest.mark.slow


def assert_flagged(call, cause):
    with pytest.warns(am.ReliabilityWarning) as raised:
        result = call()
    assert not result.reliable
    assert [str(warning.message) for warning in raised] == result.warnings
    assert raised[0].filename.endswith(("test_diagnostics.py", "helpers.py"))
    assert cause in " ".join(result.warnings) and "NO" in result.summary()


def test_short_chains_of_the_papers_asian_call_are_flagged():
    problem = am.problems.asian()
    assert_flagged(
        lambda: problem.run(key=0, chains=400, steps=1000, method=problem.paper_method), "step size"
    )


def test_the_quadrilateral_stuck_in_a_corner_is_flagged():
    size = {"key": 0, "steps": 10**6, "method": ProjectedSGD(10), "theta0": None}
    assert_flagged(lambda: am.problems.quadrilateral().run(**size), "default method")


def test_a_few_hits_are_flagged():
    assert_flagged(lambda: run(lambda x: x[0] > 3.5, method=Fixed()), "A few samples dominate")


def test_chains_in_different_modes_are_flagged():
    two_peaks = lambda x: jnp.exp(-8 * (x[0] - 3) ** 2) + 3 * jnp.exp(-8 * (x[0] + 3) ** 2)
    size = {"key": 0, "chains": 16, "steps": 4000, "warmup": 2000}
    family = am.families.DiagonalGaussian(1)
    runs = [
        am.run(
            two_peaks, lambda x: 0.0, family, theta0=([16.0 * m], [16.0]), **size | {"key": m + 3}
        )
        for m in (3, -3)
    ]
    assert runs[0].reliable and runs[1].reliable
    assert "chains disagree" in am.merge(runs).warnings[0]


def test_a_chain_that_leaves_the_mass_is_flagged():
    class Leave(am.methods.Method):
        def update(self, theta, gradient, memory, batch):
            return jnp.where(batch.number < 128, theta + 0 * gradient, -6), memory

    assert_flagged(lambda: run(method=Leave(), chains=1), "stuck far from the mass")


@doubtful
@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
def test_the_tail_index_and_effective_size_are_measured(k):
    # exp(k E) is exactly Pareto with index k, for an exponential E.
    size = {"key": 0, "chains": 4, "steps": 256, "batch": 256, "method": Fixed(), "args": (k,)}
    result = am.run(lambda x, k: jnp.exp(k * x), lambda x: -x, am.families.Exponential(), **size)
    assert abs(result.pareto_k - k) < 4 * (1 + k) / np.sqrt(512)
    if k < 0.25:
        assert result.ess / result.evaluations == pytest.approx(
            (1 - 2 * k) / (1 - k) ** 2, rel=0.01
        )


@doubtful
def test_intervals_cover_and_healthy_runs_are_rarely_flagged():
    results = [run(key=key, chains=1, steps=64) for key in range(400)]

    def coverage(level):
        return np.mean([low <= CALL <= high for low, high in (r.interval(level) for r in results)])

    # 400 runs measure 95% to within 1.1%. The second is a negative control.
    assert 0.91 <= coverage(0.95) <= 0.99
    assert coverage(0.8) < 0.91
    assert np.mean([not result.reliable for result in results]) < 0.05


@doubtful
def test_intervals_after_stopping_still_cover():
    results = [run(key=key, chains=1, steps=10**4, rtol=0.01) for key in range(200)]
    assert {result.stopped for result in results} == {"tolerance"}
    assert np.mean([low <= CALL <= high for low, high in (r.interval() for r in results)]) > 0.89
