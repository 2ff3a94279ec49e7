"""Functions that are written with other JAX libraries, or with JAX's less usual parts."""

import math

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental.ode import odeint
from scipy import stats

import adamc_jax as am
from adamc_jax.backend.lanes import vectorize

from .helpers import ROOT_E, assert_agrees, run

pytestmark = [pytest.mark.slow, pytest.mark.newest]

SMALL = {"key": 0, "budget": 2**13}
ADAPTIVE = diffrax.PIDController(1e-8, 1e-10)


def decay(rate, **options):
    """exp(-rate)."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate, **options).ys[0]


def cube_root(a):
    newton = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, a: y**3 - a, newton, jnp.array(1.0), a).value


def through_a_ref(x):
    total = jax.new_ref(jnp.zeros_like(x))
    total[...] += x
    return total[...]


def guarded(x):
    return equinox.error_if(x, jnp.abs(x).max() > 1e30, "far too large")


@pytest.mark.parametrize(
    ("phi", "dist", "truth"),
    [
        (decay, stats.norm(), ROOT_E),
        (cube_root, stats.uniform(1, 7), 45 / 28),
        (lambda x: jnp.exp(through_a_ref(guarded(x))), stats.norm(), ROOT_E),
    ],
    ids=["diffrax", "optimistix", "equinox and a ref"],
)
def test_what_works_under_vmap_works_in_a_task(phi, dist, truth):
    result = am.expectation(phi, dist, **SMALL)
    assert abs(result.value / truth - 1) < 6 * result.log_stderr + 1e-6 < 2e-3


def test_a_solver_runs_in_many_chains():
    assert_agrees(run(lambda x: decay(through_a_ref(x[0])), chains=20, batch=8), ROOT_E, 5e-3)


def test_a_solver_may_give_up_where_there_is_no_mass():
    rate = stats.pareto(9)
    result = am.expectation(lambda k: decay(k, stepsize_controller=ADAPTIVE), rate, **SMALL)
    assert_agrees(result, rate.expect(lambda k: np.exp(-k)), 1e-4)


def test_a_check_that_fails_where_there_is_mass_reaches_the_caller():
    with pytest.raises(jax.errors.JaxRuntimeError, match="over one"):
        am.expectation(lambda x: equinox.error_if(x, x > 1, "over one"), stats.norm(), **SMALL)


OPERATIONS = [
    jnp.sin,
    jnp.cumsum,
    jnp.sort,
    guarded,
    through_a_ref,
    lambda x: x * x.sum() / (1 + x @ x),
    lambda x: jnp.where(x > x.min(), x, x[::-1]),
    lambda x: jnp.outer(x, x).max(0) @ np.tri(3) / 9,
    lambda x: x.at[jnp.argmax(x)].set(0.5),
    lambda x: lax.cond(x[0] > 0, guarded, jnp.cos, x),
    lambda x: lax.while_loop(lambda y: y @ y > 0.1, lambda y: y / 2, x),
    lambda x: lax.scan(lambda c, y: (c + y, c), 0.0, x)[1],
    lambda x: x + lax.bitcast_convert_type(jnp.sign(x), np.uint32)[:, 1] / 2**32,
    lambda x: jnp.ones(3) * through_a_ref(jnp.ones(())),
]


@settings(max_examples=20)
@given(st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=4), st.sampled_from([1, 2]))
def test_vectorize_equals_vmap_on_any_composition(operations, depth):
    def composed(x):
        for operation in operations:
            x = operation(x)
        return x

    ours = theirs = composed
    for _ in range(depth):
        ours, theirs = jax.tree_util.Partial(vectorize, ours), jax.vmap(theirs, -1, -1)
    points = np.random.default_rng(0).normal(size=(3, 4, 5)[: depth + 1])
    found, expected = jax.jit(lambda x: (ours(x), theirs(x)))(points)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def by_odeint(rate):
    return odeint(lambda y, t: -rate * y, 1.0, jnp.array([0.0, 1.0]))[1]


def by_while_loop(rate):
    more = lambda state: (state[0] + 1, state[1] * jnp.exp(-rate / 2))
    return lax.while_loop(lambda state: state[0] < 2, more, (0, 1.0))[1]


@pytest.mark.parametrize(
    ("solve", "parameters"),
    [(by_odeint, 1), (by_while_loop, 5), (lambda k: decay(k, stepsize_controller=ADAPTIVE), 1)],
    ids=["odeint", "while_loop", "diffrax"],
)
def test_a_derivative_takes_whichever_mode_the_function_has(solve, parameters):
    phi = lambda x, a: solve(a.mean() * x)
    mean = lambda a: am.expectation(phi, stats.uniform(), args=(a,), adapt=0, **SMALL).value
    slopes = jax.grad(mean)(jnp.ones(parameters))
    np.testing.assert_allclose(slopes, (2 / math.e - 1) / parameters, rtol=1e-3)


def test_a_function_that_prints_is_no_black_box(capfd):
    def mean(a, loud):
        def phi(x):
            if loud:
                jax.debug.print("x = {}", x)
            return (a * x) ** 2

        return am.expectation(phi, stats.norm(), key=0, budget=1024).value

    loud, quiet = (float(jax.grad(mean)(1.0, prints)) for prints in (True, False))
    assert loud == pytest.approx(quiet, rel=1e-9) and loud == pytest.approx(2, rel=0.1)
    jax.effects_barrier()
    assert 800 < capfd.readouterr().out.count("x = ") <= 2048
