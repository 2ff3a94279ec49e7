"""What can be checked of the GPU path without a GPU: the program that it would be given."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import adamc_jax as am
from adamc_jax import methods
from adamc_jax.backend import platform

from .test_families import CASES

FULL = am.families.Gaussian(6)
MARGINALS = [
    stats.gamma(2),
    stats.poisson(3),
    stats.lognorm(1),
    am.GaussianCopula([stats.norm()] * 2, [[1, 0.5], [0.5, 1]]),
]


def total(x):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x))


def run(family, **options):
    return lambda key: am.run(
        total, lambda x: 0.0, family, key=key, steps=9, chains=3, batch=4, **options
    )


CALLS = {
    # Copies, because JAX remembers an array at the precision in which it first saw it.
    **{
        name: run(jax.tree.map(np.array, case[0]))
        for name, case in CASES.items()
        if name != "full-3"
    },
    "mixture": lambda key: run(am.families.Mixture(FULL, [FULL.default_theta()] * 2))(key),
    "paper": run(FULL, method=methods.ProjectedSGD(0.1)),
    "optax": run(FULL, method=methods.Optax(optax.adam(0.1))),
    "fixed": lambda key: run(
        FULL,
        method=methods.Fixed(),
        control_variates=am.ControlVariates(score=True),
        covariance=True,
    )(key),
    "expectation": lambda key: am.expectation(total, am.StandardNormal(40), key=key),
    "integrate": lambda key: am.integrate(total, [(0, 1), (0, jnp.inf)], key=key),
    "probability": lambda key: am.probability(total, MARGINALS, key=key),
    "evidence": lambda key: am.evidence(total, stats.norm(), key=key),
}


def lowered_for_cuda(call):
    return jax.export.export(jax.jit(call), platforms=["cuda"])(0).mlir_module()


@pytest.mark.parametrize("name", CALLS)
def test_it_lowers_in_float32_with_full_precision_products(name, float32, monkeypatch):
    monkeypatch.setattr(platform, "on_cpu", lambda: False)
    text = lowered_for_cuda(CALLS[name])
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback|[<x]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


def test_the_check_would_see_a_product_of_default_precision(float32):
    text = lowered_for_cuda(lambda x: jnp.full((2, 2), 1.0 * x) @ jnp.eye(2))
    assert "stablehlo.dot_general" in text and "HIGHEST" not in text
