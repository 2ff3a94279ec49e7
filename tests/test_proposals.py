"""A proposal is one formula, which must draw the same in NumPy and in any program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from adamc_jax.backend.namespace import JAX, NUMPY
from adamc_jax.families.warped_mixture import WarpedMixture
from adamc_jax.noise import Draws
from adamc_jax.proposals import unpacking
from adamc_jax.proposals.base import Defence
from adamc_jax.proposals.bends import TERMS, Bend
from adamc_jax.proposals.packing import pack
from adamc_jax.proposals.products import Steps, Tilts
from adamc_jax.proposals.theta import Room
from adamc_jax.proposals.warped import Axes, Component, Warped
from adamc_jax.proposals.warps import EDGE, KNOTS, Warps
from adamc_jax.search.nets import sobol_uniforms

DIM = 4
DEFENCE = Defence(1 / 16, 1.3)


def component(rng, lead, axes, bends=0):
    knots = np.sort(rng.uniform(-EDGE, EDGE, (len(axes), KNOTS)))
    heights = -abs(knots) + rng.normal(0, 0.2, knots.shape)
    links = [rng.permutation(lead)[:2] for _ in range(bends)]
    return Component(
        rng.normal(0, 0.3, lead),
        np.eye(lead) + rng.normal(0, 0.1, (lead, lead)),
        Warps.from_heights(np.array(axes, int), knots, heights),
        tuple(Bend(*link, 0.1, 0.8, rng.normal(0, 0.02, (2, TERMS))) for link in links),
    )


def warped(rng, lead, *components, defence=DEFENCE):
    """Rotated by one reflection."""
    normal, rest = stats.uniform_direction(DIM).rvs(1, rng).T, rng.normal(0, 0.1, DIM - lead)
    shares, axes = rng.dirichlet([4] * len(components)), Axes(2 * normal, normal)
    return Warped(shares, components, axes, rest, 1 + rest, defence=defence)


def tilts(rng, count, spread):
    mean, log_scale = rng.normal(0, [[[0.5]], [[spread]]], (2, count, DIM))
    return Tilts(rng.dirichlet([4] * count), mean, np.exp(log_scale), defence=DEFENCE)


PROPOSALS = {
    "gaussian": lambda rng: warped(rng, DIM, component(rng, DIM, []), defence=Defence()),
    "all warped": lambda rng: warped(rng, DIM, component(rng, DIM, range(DIM))),
    "handing over": lambda rng: warped(
        rng, 3, component(rng, 3, [2], bends=2), defence=DEFENCE._replace(handover=0.1)
    ),
    "mixture": lambda rng: warped(
        rng, 3, component(rng, 3, [0, 2], bends=3), component(rng, 3, []), component(rng, 3, [1], 1)
    ),
    "one tilt": lambda rng: tilts(rng, 1, 0),
    "scaled tilts": lambda rng: tilts(rng, 21, 0.1),
    "steps": lambda rng: Steps(
        np.array([0.2, 0.3, 0.5]),
        np.array([-1.0, 0.5, 2.0]),
        rng.dirichlet([2, 8, 4, 1], (3, DIM)),
        defence=DEFENCE,
    ),
}


@pytest.fixture(params=PROPOSALS)
def proposal(request):
    return PROPOSALS[request.param](np.random.default_rng(0))


def packed(proposal, dtype):
    room = Room(DIM, getattr(proposal, "lead", DIM), 6, 1, 16, 64, 12)
    return WarpedMixture(room), pack(proposal, room, dtype)


def uniforms(count):
    return sobol_uniforms(DIM + 1, count, np.random.default_rng(1))


def test_draws_weighted_by_their_density_integrate_a_known_one(proposal):
    z, log_q = unpacking.on_host(packed(proposal, np.float64)[1]).propose(uniforms(2**15))
    weights = np.exp(stats.norm.logpdf(z, 0.2, 0.7).sum(0) - log_q)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.1


@pytest.mark.parametrize("name", ["gaussian", "all warped"])
def test_a_lone_components_draws_know_their_density(name):
    proposal = PROPOSALS[name](np.random.default_rng(0))
    z, log_q = proposal.propose(uniforms(1024))
    np.testing.assert_allclose(log_q, proposal.defended_log_density(z), atol=1e-10)
    np.testing.assert_allclose(z, proposal.draw(uniforms(1024))[0], atol=1e-12)


def test_the_stored_form_draws_what_was_fitted(proposal):
    stored = unpacking.on_host(packed(proposal, np.float64)[1])
    pairs = zip(stored.propose(uniforms(1024)), proposal.propose(uniforms(1024)), strict=True)
    for found, fitted in pairs:
        # A fitted tilt's density is in single precision.
        np.testing.assert_allclose(found, fitted, atol=1e-5 if type(proposal) is Tilts else 1e-10)


@pytest.mark.parametrize(
    "program",
    [
        "its own",
        pytest.param("any proposal's", marks=pytest.mark.slow),
        pytest.param("an accelerator's", marks=pytest.mark.slow),
        pytest.param("float32", marks=pytest.mark.slow),
    ],
)
def test_a_program_draws_what_the_host_does(proposal, program, request):
    if fixture := {"an accelerator's": "as_accelerator", "float32": "float32"}.get(program):
        request.getfixturevalue(fixture)
    dtype, tolerance = (np.float32, 3e-3) if program == "float32" else (np.float64, 1e-9)
    (family, theta), draws = packed(proposal, dtype), Draws(uniform=uniforms(1024).astype(dtype))
    compiled = (
        family
        if program == "any proposal's"
        else family.specialised(theta, program == "an accelerator's")
    )
    found = jax.jit(compiled.propose)(theta, draws)
    for theirs, own in zip(found, family.on_host(theta)(draws), strict=True):
        assert theirs.dtype == dtype
        np.testing.assert_allclose(theirs, own, atol=tolerance)


@given(seed=st.integers(0, 2**32), count=st.sampled_from([1, 100, 3000]), power=st.integers(1, 9))
def test_a_table_is_searched_as_numpy_searches_it(seed, count, power):
    rng = np.random.default_rng(seed)
    # Entries crowd and repeat, and values fall on them and beyond both ends.
    table = np.sort(rng.uniform(-1, 1, (3, KNOTS)).round(2) ** power)
    values = np.hstack([rng.uniform(-1.1, 1.1, (3, count)), table, [[-np.inf, np.inf]] * 3])
    known = np.array([*map(np.searchsorted, table, values, ["right"] * 3)])
    known = np.maximum(known - 1, 0) + KNOTS * np.arange(3)[:, None]
    np.testing.assert_array_equal(NUMPY.last_below(table, values), known)
    np.testing.assert_array_equal(jax.jit(JAX.last_below)(table, jnp.asarray(values)), known)
