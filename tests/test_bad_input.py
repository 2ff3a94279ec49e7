"""Each mistake gets an error that names the argument, before any long work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import adamc_jax as am
from adamc_jax import families
from adamc_jax.constraints import Ball, Box, Spectral
from adamc_jax.methods import NaturalGradient, Optax, ProjectedSGD

from .helpers import NORMAL, SHIFT, call, run

FULL = families.Gaussian(1)


def task(**options):
    return am.expectation(call, options.pop("dist", NORMAL), key=0, **options)


MISTAKES = [
    (lambda: run(steps=0), "steps"),
    (lambda: run(steps=2.5), "steps"),
    (lambda: run(chains=-1), "chains"),
    (lambda: run(batch="4"), "batch"),
    (lambda: run(steps=10**15, chains=10**6), "years of work"),
    (lambda: run(chains=2**31 - 1), "GiB"),
    (lambda: run(warmup=256), "warmup"),
    (lambda: run(weights="inverse variance"), "weights"),
    (lambda: run(key=1.5), "key"),
    (lambda: run(key=jax.random.split(jax.random.key(0))), "key"),
    (lambda: run(chians=3), "Did you mean 'chains'"),
    (lambda: run(args=1.0), r"args=\(a,\)"),
    (lambda: run(rtol=-1), "rtol"),
    (lambda: run(trace=[300]), "trace"),
    (lambda: run(checkpoint_every=1), "checkpoint=path"),
    (lambda: run(noise="sobol", chains=1), "chains=8"),
    (lambda: run(method="adam"), "method"),
    (lambda: run(family=families.GaussianMean), "family"),
    (lambda: run(theta0=[0.0, 0.0]), "theta0 must be shaped"),
    (lambda: run(theta0=[np.nan]), "outside the domain"),
    (lambda: run(family=FULL, theta0=([0.0], [[-1.0]])), "outside the domain"),
    (lambda: run(theta0=[2.0], constraint=Box(0, 1)), "outside the constraint"),
    (lambda: run(constraint=Box([0, 0], [1, 1])), "constraint"),
    (lambda: run(constraint=(0, 1)), "constraint"),
    (lambda: run(family=FULL, constraint=Spectral(1, 2)), "Spectral"),
    (lambda: run(lambda x: 1.0 if x[0] > 0 else 0.0), "cannot trace phi"),
    (lambda: run(lambda x: np.exp(x[0])), "am.blackbox"),
    (lambda: run(lambda x: x @ np.ones(3)), r"phi failed on one input of shape \(1,\)"),
    (lambda: run(lambda x: None), "phi returned nothing"),
    (lambda: run(3), "phi must be a function"),
    (lambda: run(log=True, control_variates=am.ControlVariates(score=True)), "control_variates"),
    (lambda: run(control_variates=am.ControlVariates(call, [0, 1])), "one mean for each"),
    (lambda: am.run(call, lambda x: x * jnp.ones(2), SHIFT, key=0, steps=1), "log_density must"),
    (lambda: am.run(jnp.sin, jnp.sin, families.Poisson(), key=0, steps=1, theta0=20.0), "domain"),
    (lambda: Box(1, 0), "empty"),
    (lambda: Ball(-1), "radius"),
    (lambda: Spectral(2, 1), "empty"),
    (lambda: ProjectedSGD(), "exactly one"),
    (lambda: NaturalGradient(alpha=0.5), "alpha"),
    (lambda: Optax("adam"), "optimizer"),
    (lambda: families.GaussianMean(0), "dim"),
    (lambda: families.Mixture(SHIFT, [[0.0]], defensive=1), "defensive"),
    (lambda: task(budget=3), "budget"),
    (lambda: task(adapt=1), "adapt"),
    (lambda: task(batch=100), "power of two"),
    (lambda: task(steps=5), "not an option"),
    (lambda: task(dist=stats.gamma), "frozen"),
    (lambda: task(dist=[]), "dist is empty"),
    (lambda: task(dist=stats.norm(0, -1)), "not valid"),
    (lambda: task(family=families.Gamma(1)), "family must cover"),
    (lambda: task(family="product", method=NaturalGradient()), "own method"),
    (lambda: task(adapt=0, components=3), "needs adaptation"),
    (lambda: task(chains=10**6), "Raise budget"),
    (lambda: am.integrate(call, [(np.nan, 0)], key=0), "bounds"),
    (lambda: am.integrate(call, [(0, 1, 2)], key=0), "bounds"),
    (lambda: am.integrate(call, [], key=0), "bounds"),
    (lambda: am.probability(lambda x: x[0] > 3, NORMAL, key=0), "not a boolean"),
    (lambda: am.evidence(lambda x: x, am.StandardNormal(2), key=0), "sum them"),
    (lambda: am.GaussianCopula([stats.norm()] * 2, [[1, 2], [2, 1]]), "positive semidefinite"),
    (lambda: jax.jit(lambda: run(rtol=0.1).value)(), "rtol cannot work inside jit"),
    (
        lambda: am.variance_study(call, NORMAL.log_density, SHIFT, key=0, steps=9, chains=2),
        "chains",
    ),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[row[1] for row in MISTAKES])
def test_the_error_names_the_mistake(mistake, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        mistake()


def test_leaving_the_domain_is_not_blamed_on_the_function():
    with pytest.raises(ValueError, match="Pass a constraint that keeps theta"):
        run(family=FULL, method=ProjectedSGD(1e3), constraint=(None, None), batch=1)
