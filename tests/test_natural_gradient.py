"""The default method, and the paper's extensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import adamc_jax as am
from adamc_jax.methods import Fixed, NaturalGradient, ProjectedSGD

from .helpers import CALL, ROOT_E, SHIFT, assert_agrees, call, doubtful, exponential, run

pytestmark = pytest.mark.slow

ASIAN, QUADRILATERAL = am.problems.asian(), am.problems.quadrilateral()


def test_asian_call_in_batches():
    result = ASIAN.run(key=0, chains=8, steps=256, batch=256, constraint=None)
    assert_agrees(result, ASIAN.truth, 0.003)
    assert result.sample_variance < 1.2 * 3.743


def test_asian_call_one_sample_at_a_time():
    result = ASIAN.run(key=0, chains=4096, steps=1000, constraint=None)
    assert_agrees(result, ASIAN.truth, 0.002)
    assert 1000 * np.mean((result.chain_values - ASIAN.truth) ** 2) < 15


@pytest.mark.parametrize("batch", [1, 1024])
@pytest.mark.parametrize(
    ("constraint", "optimum"),
    [(None, 0.017125), (QUADRILATERAL.constraint, 0.054069)],
    ids=["free", "constrained"],
)
def test_quadrilateral_from_the_standard_normal(constraint, optimum, batch):
    result = QUADRILATERAL.run(
        key=0, chains=4, steps=2**18 // batch, batch=batch, theta0=None, constraint=constraint
    )
    assert_agrees(result, 0.16, 3e-4)
    assert 0.97 * optimum < result.sample_variance < 1.3 * optimum


def test_it_converges_to_the_constrained_optimum():
    result = QUADRILATERAL.run(key=0, chains=4, steps=2**14, batch=256)
    m, precision = (part.mean(0) for part in result.theta)
    np.testing.assert_allclose(m, [5.528, 25], atol=0.15)
    np.testing.assert_allclose(precision, [[13.117, -1.366], [-1.366, 32.886]], atol=0.4)


@pytest.mark.parametrize("alpha", [1, 2, 4])
def test_each_renyi_order_reaches_its_own_optimum(alpha):
    def slope(theta):
        tilted = lambda x: (
            (theta - x) * (x - 1) ** alpha * np.exp((1 - alpha) * theta * x - x * x / 2)
        )
        return integrate.quad(tilted, 1, 20)[0]

    optimum = optimize.brentq(slope, 0, 4)
    for method in (NaturalGradient(alpha=alpha), ProjectedSGD(0.5 * 0.1**-alpha, alpha=alpha)):
        result = run(method=method, steps=4096, theta0=[1.5], constraint=am.constraints.Box(1, 3))
        assert result.theta.mean() == pytest.approx(optimum, abs=0.015)


@doubtful
def test_step_weights_are_the_documented_ones():
    size = {"method": Fixed(), "steps": 8, "trace": range(1, 9)}
    running = run(**size).trace.value
    each_step, k = np.diff(running * np.arange(1, 9), prepend=0), np.arange(1.0, 9)
    for options, a in [
        ({"weights": "sqrt"}, np.sqrt(k)),
        ({"weights": "ramp"}, (k / (k + 2)) ** 4),
        ({"warmup": 3}, k > 3),
    ]:
        assert run(**size, **options).value == pytest.approx(np.average(each_step, weights=a))


def test_down_weighting_a_poor_start_lowers_the_error():
    size = {"chains": 64, "theta0": [-0.5]}
    uniform, root, warm = (
        run(**size, **o)
        for o in ({"weights": "uniform"}, {"weights": "sqrt"}, {"weights": "uniform", "warmup": 8})
    )
    assert uniform.stderr > 1.05 * max(root.stderr, warm.stderr)
    assert_agrees(warm, CALL, 1e-4)


def test_control_variates_cut_the_variance_without_bias():
    phi = lambda x: jnp.exp(x[0] / 2) * jnp.cos(x[0] / 3)
    truth = np.exp((0.5 + 1j / 3) ** 2 / 2).real
    powers = am.ControlVariates(lambda x: jnp.array([x[0], x[0] ** 2]), [0, 1])
    plain = run(phi, method=Fixed(), warmup=4)
    for controls in (powers, am.ControlVariates(score=True)):
        result = run(phi, method=Fixed(), warmup=4, control_variates=controls)
        assert_agrees(result, truth, plain.stderr / 4)
    many = run(phi, chains=4000, steps=6, batch=32, control_variates=powers)
    assert_agrees(many, truth, 5e-4)


def two_tails(x):
    return (x[0] > 3) | (x[0] < -3.5)


def test_mixture_weights_reach_their_convex_optimum():
    family = am.families.Mixture(SHIFT, [[3.2], [-3.7], [1.0]], adapt_components=False)
    result, tails = run(two_tails, family, steps=1024), stats.norm.sf([3, 3.5])
    assert_agrees(result, tails.sum(), 0.005 * tails.sum())
    weights = result.theta[0].mean(0)
    assert weights[2] < 0.01 and weights[1] == pytest.approx(tails[1] / tails.sum(), abs=0.02)


def test_mixture_components_move_to_separate_regions():
    result = run(two_tails, am.families.Mixture(SHIFT, [[2.0], [-2.0]]), steps=1024)
    assert_agrees(result, stats.norm.sf([3, 3.5]).sum(), 1e-5)
    np.testing.assert_allclose(np.mean(result.theta[1], axis=1).ravel(), [3.15, -3.63], atol=0.1)


def test_a_defensive_component_bounds_the_weights():
    def largest_ratio(defensive):
        family = am.families.Mixture(SHIFT, [[4.0]], defensive=defensive)
        state = am.init(lambda x: 1.0, am.StandardNormal(1).log_density, family, batch=50_000)
        return am.step(state, 0)[1].weight.max()

    assert largest_ratio(0.1) <= 10 < largest_ratio(0.0)


def test_a_warm_start_begins_at_the_optimum():
    earlier = run()
    assert (
        run(theta0=earlier, steps=4, key=1, weights="uniform").sample_variance
        < 1.3 * earlier.sample_variance
    )
    assert run(steps=4, key=1, weights="uniform").sample_variance > 1.5 * earlier.sample_variance


def test_draws_and_weighted_samples_come_from_the_learned_proposal():
    result = run()
    points = result.sample(1, 20_000)
    assert stats.kstest(points[:, 0] - result.theta[0, 0], "norm").pvalue > 1e-4
    samples = result.weighted_samples(1, 20_000)
    np.testing.assert_allclose(
        samples.weight, jax.vmap(call)(samples.x) * np.exp(samples.log_ratio)
    )
    assert abs(samples.weight.mean() - CALL) < 4 * stats.sem(samples.weight) < 0.003


def test_pytree_outputs_have_errors_and_a_covariance():
    phi = lambda x: {"pair": jnp.array([x[0], 3 * x[0] + 1]), "wave": jnp.exp(1j * x[0])}
    result = run(phi, method=Fixed(), covariance=True)
    truth = {"pair": np.array([0, 1]), "wave": 1 / ROOT_E}
    assert_agrees(result, truth, {"pair": 0.012, "wave": 0.0032})
    scaled = result.covariance * result.evaluations
    np.testing.assert_allclose(scaled[:2, :2], [[1, 3], [3, 9]], rtol=0.03)
    np.testing.assert_allclose(scaled[0, 2:], [0, 1 / ROOT_E], atol=0.02)
    assert result.chain_values["pair"].shape == (4, 2)


def test_sobol_noise_beats_independent_noise():
    quasi = run(noise="sobol", chains=16, steps=16, batch=1024)
    assert_agrees(quasi, CALL, run(chains=16, steps=16, batch=1024).stderr / 10)


def test_args_reach_a_density_that_requires_them():
    density = lambda x, mean: jax.scipy.stats.norm.logpdf(x[0], mean)
    result = am.run(exponential, density, SHIFT, key=0, steps=256, batch=64, args=(0.5,))
    assert_agrees(result, np.exp(0.375), 1e-3)
