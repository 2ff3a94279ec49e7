"""Families on a counting measure."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .. import arrays, checks
from ..arrays import Tree
from ..constraints import Box
from ..noise import Draws, Needs
from .entrywise import Entrywise
from .exponential_family import ExponentialBase, as_key


def _largest_logit() -> float:
    """Beyond this, a uniform draw is too coarse to give the rarer outcome its probability."""
    return 9.0 if arrays.real() == np.float32 else 25.0


class Bernoulli(Entrywise):
    """theta is the log-odds, and starts at 0. A point is 0.0 or 1.0, or `dim` of them."""

    def default_theta(self) -> Tree:
        return self.filled(0)

    def default_constraint(self, theta0: Tree) -> Tree:
        return Box(-_largest_logit(), _largest_logit())

    def log_partition(self, theta: Array) -> Array:
        return jnp.sum(jax.nn.softplus(theta))

    def statistic(self, x: Array) -> Array:
        return x

    @property
    def needs(self) -> Needs:
        return Needs(uniforms=self.entries)

    def transform(self, theta: Array, draws: Draws) -> Array:
        return (draws.uniform.reshape(self.shape) < jax.nn.sigmoid(theta)).astype(arrays.real())


class Categorical(ExponentialBase):
    """theta holds one logit for each category. A point is an integer, 0 to `categories` - 1."""

    def __init__(self, categories: int) -> None:
        self.categories = checks.count("categories", categories, low=2, high=2**20)

    def default_theta(self) -> Tree:
        return np.zeros(self.categories, arrays.real())

    def default_constraint(self, theta0: Tree) -> Tree:
        return Box(-_largest_logit() / 2, _largest_logit() / 2)

    def log_partition(self, theta: Array) -> Array:
        return jax.nn.logsumexp(theta)

    def statistic(self, x: Array) -> Array:
        return (x == np.arange(self.categories, dtype=np.int32)).astype(arrays.real())

    @property
    def needs(self) -> Needs:
        return Needs(uniforms=1)

    def transform(self, theta: Array, draws: Draws) -> Array:
        return pick(jax.nn.softmax(theta), draws.uniform[0])

    def natural(self, theta: Array, gradient: Array) -> Array:
        # Adding a constant to the logits changes nothing, so the step has mean zero.
        step = (gradient - jnp.mean(gradient)) / jax.nn.softmax(theta)
        return step - jnp.mean(step)


def pick(probabilities: Array, uniform: Array) -> Array:
    """The category whose share of (0, 1) holds `uniform`."""
    return jnp.sum(jnp.cumsum(probabilities)[:-1] < uniform, dtype=np.int32)


class Poisson(Entrywise):
    """theta is the log of the rate, and starts at 0. A point is a count, held as a float.

    JAX's sampler works in float32, and loses accuracy as the rate grows: rates above 10,000 are
    refused.
    """

    LARGEST_RATE = 1e4

    def default_theta(self) -> Tree:
        return self.filled(0)

    def default_constraint(self, theta0: Tree) -> Tree:
        return Box(-9.0, np.log(self.LARGEST_RATE))

    def log_partition(self, theta: Array) -> Array:
        return jnp.sum(jnp.exp(theta))

    def statistic(self, x: Array) -> Array:
        return x

    def log_base(self, x: Array) -> Array:
        return -jnp.sum(gammaln(x + 1))

    @property
    def needs(self) -> Needs:
        return Needs(key=True)

    def transform(self, theta: Array, draws: Draws) -> Array:
        valid = self.is_valid(theta)
        rate = jnp.where(valid, jnp.exp(theta), 1)
        counts = jax.random.poisson(as_key(draws.key), rate, self.shape, np.int32)
        return jnp.where(valid, counts.astype(arrays.real()), jnp.nan)

    def is_valid(self, theta: Array) -> Array:
        return jnp.all(jnp.isfinite(theta) & (jnp.exp(theta) <= 1.001 * self.LARGEST_RATE))
