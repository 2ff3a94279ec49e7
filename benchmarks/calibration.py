"""How near the default method comes to V*, how often 95% intervals cover, and what is flagged.

python -m benchmarks.calibration
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import stats

import adamc_jax as am
from adamc_jax import families

from .common import header, row, set_up

SEEDS = 200
ASIAN, QUADRILATERAL = am.problems.asian(), am.problems.quadrilateral()
NORMAL, SHIFT = am.StandardNormal(1).log_density, families.GaussianMean(1)


def problem(phi, log_density, family, **options):
    return functools.partial(
        am.run, phi, log_density, family, **{"steps": 256, "batch": 64} | options
    )


HEALTHY = {
    "Asian call, 256 × 256": (functools.partial(ASIAN.run, steps=256, batch=256), ASIAN.truth),
    "Asian call, 16 chains × 1,000 × 1": (
        functools.partial(ASIAN.run, chains=16, steps=1000),
        ASIAN.truth,
    ),
    "Quadrilateral, default method": (
        functools.partial(QUADRILATERAL.run, steps=256, batch=64),
        0.16,
    ),
    "Quadrilateral, paper's method": (
        functools.partial(QUADRILATERAL.run, steps=10**5, method=QUADRILATERAL.paper_method),
        0.16,
    ),
    "P(X > 3), mean shift": (
        problem(lambda x: x[0] > 3, NORMAL, SHIFT, steps=1024),
        stats.norm.sf(3),
    ),
    "Signed: X³ + X²": (problem(lambda x: x[0] ** 3 + x[0] ** 2, NORMAL, families.Gaussian(1)), 1),
    "P(Poisson(2) ≥ 7)": (
        problem(
            lambda k: k >= 7,
            lambda k: k * np.log(2) - 2 - gammaln(k + 1),
            families.Poisson(),
            steps=1024,
            theta0=np.log(2),
        ),
        stats.poisson(2).sf(6),
    ),
    "Two regions, mixture": (
        problem(lambda x: jnp.abs(x[0]) > 4, NORMAL, families.Mixture(SHIFT, [[3], [-3]])),
        2 * stats.norm.sf(4),
    ),
    "Control variates": (
        problem(
            lambda x: jnp.cos(x[0]),
            NORMAL,
            SHIFT,
            control_variates=am.ControlVariates(jnp.square, [1]),
        ),
        np.exp(-0.5),
    ),
    "Stopped at rtol: Asian call": (
        functools.partial(ASIAN.run, steps=10**4, batch=64, rtol=0.003),
        ASIAN.truth,
    ),
}
SICK = {
    "Asian call, paper's method, 400 chains × 1,000": (
        functools.partial(ASIAN.run, chains=400, steps=1000, method=ASIAN.paper_method),
        ASIAN.truth,
    ),
    "Quadrilateral from S = I, C = 10": (
        functools.partial(
            QUADRILATERAL.run, steps=10**5, method=am.methods.ProjectedSGD(10), theta0=None
        ),
        0.16,
    ),
    "exp(0.4 X²), mean shift": (
        problem(lambda x: jnp.exp(0.4 * x[0] ** 2), NORMAL, SHIFT, steps=1024),
        5**0.5,
    ),
    "P(X > 4) from θ = 0": (
        problem(lambda x: x[0] > 4, NORMAL, SHIFT, steps=1024),
        stats.norm.sf(4),
    ),
}


def nearness():
    header("Default method", "Variance a sample", "Times V*")
    from_identity = {"key": 0, "chains": 16, "steps": 1024, "batch": 256, "theta0": None}
    for name, result, optimum in [
        ("Asian call, 256 × 256", ASIAN.run(key=0, chains=16, steps=256, batch=256), 3.743),
        ("Quadrilateral, free", QUADRILATERAL.run(**from_identity, constraint=None), 0.017125),
        ("Quadrilateral, in the paper's set", QUADRILATERAL.run(**from_identity), 0.054069),
    ]:
        row(name, f"{result.sample_variance:.4g}", f"{result.sample_variance / optimum:.2f}")
    short = ASIAN.run(key=0, chains=4096, steps=1000, constraint=None)
    scaled = 1000 * np.mean((short.chain_values - ASIAN.truth) ** 2)
    row("Asian call, 4,096 chains × 1,000 × 1 (n·MSE)", f"{scaled:.3g}", f"{scaled / 3.743:.2f}")


def coverage(title, problems):
    header(title, "Covered", "Flagged", "Missed by 4 errors, not flagged")
    for name, (call, truth) in problems.items():
        results = [call(key=seed) for seed in range(SEEDS)]
        covered = [low <= truth <= high for low, high in (r.interval() for r in results)]
        flagged = [not r.reliable for r in results]
        fooled = [r.reliable and abs(r.value - truth) > 4 * r.stderr for r in results]
        row(name, *(f"{np.mean(share):.1%}" for share in (covered, flagged, fooled)))


if __name__ == "__main__":
    set_up()
    nearness()
    coverage("Healthy problem", HEALTHY)
    coverage("Failing problem", SICK)
