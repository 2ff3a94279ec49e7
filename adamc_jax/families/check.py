"""A test that a family's sampler agrees with its log-partition function."""

from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import ndtri

from .. import arrays, checks
from ..arrays import Tree
from ..noise import root_key
from .exponential_family import ExponentialBase, as_key


def check_family(
    family: ExponentialBase, theta: Tree = None, *, key: Any = 0, samples: int = 100_000
) -> float:
    """Raise ValueError unless draws at `theta` have the moments that the log-partition gives.

    The mean of the statistic must be the gradient of A, and its variance the Hessian's diagonal.
    Returns the largest gap, in standard errors. Draws cannot reveal a constant that is missing
    from A or from log h: test that by estimating the integral of a known density.
    """
    if not isinstance(family, ExponentialBase):
        raise TypeError(f"family must be an exponential family, got {family!r}.")
    samples = checks.count("samples", samples, low=1000, high=10**8)
    theta = family.as_theta(family.default_theta() if theta is None else theta)
    family = family.frozen(theta)
    if not family.is_valid(theta):
        raise ValueError("theta is outside the family's domain: log_partition is not finite.")
    flat, unravel = ravel_pytree(theta)

    @jax.jit
    def moments(keys: jax.Array) -> Tree:
        drawn = jax.vmap(lambda k: ravel_pytree(family.statistic(family.sample(k, theta)))[0])(keys)
        mean_at = jax.grad(lambda flat: family.log_partition(unravel(flat)))
        return drawn, mean_at(flat), jax.jacfwd(mean_at)(flat).diagonal()

    keys = jax.random.split(as_key(root_key(key)), samples)
    drawn, mean, variance = (np.asarray(x, float) for x in moments(keys))
    deviation = drawn - mean
    rounding = 100 * np.finfo(arrays.real()).eps
    # A right sampler fails about once in a million checks, with some room for skewness.
    limit = 0.5 - ndtri(2.5e-7 / flat.size)
    worst = 0.0
    for name, terms, expected in (
        ("mean", drawn, mean),
        ("variance", deviation**2, variance),
    ):
        spread = np.sqrt(np.abs(variance)) if name == "mean" else terms.std(0)
        error = spread / np.sqrt(samples) + np.abs(terms).max(0) / samples
        gaps = np.abs(terms.mean(0) - expected) / (error + rounding * np.abs(expected) + 1e-300)
        entry = int(np.argmax(gaps))
        if not gaps[entry] < limit:
            raise ValueError(
                f"sample and log_partition disagree: entry {entry} of the statistic has {name} "
                f"{terms.mean(0)[entry]:.6g} in {samples:,} draws, but log_partition gives "
                f"{expected[entry]:.6g} ({gaps[entry]:.0f} standard errors away). Check that both "
                "take the natural parameter, and the statistic's sign."
            )
        worst = max(worst, float(gaps[entry]))
    return worst
