"""The quick paths for a user's family, each held against the plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy.special import gammaln, logsumexp

import adamc_jax as am
from adamc_jax.backend.lanes import vectorize
from adamc_jax.families import fisher
from adamc_jax.noise.unrolled import call_unrolled

from .helpers import CALL, assert_agrees, assert_identical, doubtful, run

pytestmark = pytest.mark.slow

SHIFT = {
    "log_partition": lambda theta: theta @ theta / 2,
    "statistic": lambda x: x,
    "log_base": am.StandardNormal(1).log_density,
    "theta0": np.zeros(1),
}


def test_unrolled_draws_are_jaxs_own(either_precision):
    def sample(key):
        first, second, third = random.split(key, 3)
        return (
            random.normal(first, (500, 2)),
            random.truncated_normal(second, 1, 3, (50,)),
            random.uniform(random.fold_in(third, 7)),
            random.bits(first, (5,), np.uint8),
            random.gamma(third, 2.0),
            jax.vmap(random.exponential)(random.split(second, 4)),
            jax.lax.erf_inv(jnp.array([-2, -1, 0, 1 - 2.0**-53, 1])),
        )

    keys = random.split(random.key(0), 9)
    ours = jax.jit(lambda keys: vectorize(lambda key: call_unrolled(sample, key), keys))(keys)
    for found, expected in zip(ours, jax.jit(jax.vmap(sample, out_axes=-1))(keys), strict=True):
        np.testing.assert_allclose(found, expected, rtol=100 * np.finfo(ours[0].dtype).eps)


A, B = np.array([0.3, 1.2, 2.0]), np.array([1.5, 0.4, 30.0])


@pytest.mark.parametrize(
    ("log_partition", "theta", "independent"),
    [
        (lambda t: t @ t / 2, A, True),
        (lambda t: jnp.sum(B * jax.nn.softplus(t)), A, True),
        (lambda t: jnp.sum(gammaln(t["a"]) - t["a"] * jnp.log(t["b"])), {"a": A, "b": B}, True),
        (lambda t: logsumexp(jnp.append(t, 0)), A, False),
        (lambda t: jnp.exp(t @ t), A, False),
        (lambda t: t @ (np.outer(A, A) + np.diag(B)) @ t, A, False),
        (lambda t: jnp.sum(t * t + t * t[::-1] / 4), A, False),
        (lambda t: jnp.sum(t * t) + jnp.sum(t * t.T) / 4, np.outer(A, B), False),
    ],
)
def test_independent_entries_are_seen_and_need_no_matrix(log_partition, theta, independent):
    mean, force = jax.grad(log_partition), jax.tree.map(np.cos, theta)
    assert fisher.has_independent_entries(mean, theta) == independent
    if independent:
        quick = jax.jit(lambda: fisher.solve_by_entry(mean, theta, force))()
        plain = jax.jit(lambda: fisher.solve_dense(log_partition, theta, force))()
        np.testing.assert_allclose(jax.tree.leaves(quick), jax.tree.leaves(plain), rtol=1e-9)


def test_a_map_from_base_noise_can_use_sobol_points():
    family = am.ExponentialFamily(**SHIFT, transform=lambda z, theta: theta + z, normals=1)
    size = {"noise": "sobol", "chains": 16, "steps": 16, "batch": 1024}
    result = run(family=family, **size)
    assert_agrees(result, CALL, 2e-5)
    np.testing.assert_allclose(result.chain_values, run(**size).chain_values, rtol=1e-9)


def test_the_noise_has_its_normals_first_and_then_its_uniforms():
    family = am.ExponentialFamily(
        log_partition=lambda theta: theta[0] ** 2 / 2 - jnp.log(-theta[1]),
        statistic=lambda x: x,
        transform=lambda noise, theta: jnp.array(
            [theta[0] + noise[0], jnp.log(noise[1]) / theta[1]]
        ),
        normals=1,
        uniforms=1,
        theta0=[0.5, -2.0],
    )
    assert am.check_family(family) < 5


@pytest.mark.parametrize(
    "given",
    [{}, {"transform": max}, {"sample": max, "normals": 1}, {"sample": max, "transform": max}],
)
def test_a_family_needs_one_whole_sampler(given):
    with pytest.raises(ValueError, match="either sample"):
        am.ExponentialFamily(**SHIFT, **given)


@doubtful
def test_a_run_that_ends_between_two_moves_is_extended_exactly(tmp_path):
    size = {"chains": 3, "batch": 1}
    for steps in (5, 21, 100):
        extended = run(steps=steps, checkpoint=tmp_path / "run", **size)
    whole = run(steps=100, **size)
    assert_identical(extended.theta, whole.theta)
    np.testing.assert_allclose(extended.chain_values, whole.chain_values, rtol=1e-13)
