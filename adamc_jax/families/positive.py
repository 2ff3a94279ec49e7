"""Families on (0, inf) and (0, 1). A point is a scalar, or `dim` independent entries."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from .. import arrays
from ..arrays import Tree
from ..constraints import Box
from ..noise import Draws, Needs
from .entrywise import Entrywise
from .exponential_family import as_key
from .gaussian import smallest_allowed


class Exponential(Entrywise):
    """theta = -rate, and starts at -1."""

    def default_theta(self) -> Tree:
        return self.filled(-1)

    def default_constraint(self, theta0: Tree) -> Tree:
        return Box(high=-smallest_allowed(theta0))

    def log_partition(self, theta: Array) -> Array:
        return -jnp.sum(jnp.log(-theta))

    def statistic(self, x: Array) -> Array:
        return x

    @property
    def needs(self) -> Needs:
        return Needs(normals=2 * self.entries)

    def transform(self, theta: Array, draws: Draws) -> Array:
        # Half a squared radius reaches 28 in float32, where -log(uniform) ends at 17.
        radius_squared = jnp.sum(draws.normal.reshape(2, *self.shape) ** 2, axis=0)
        return jnp.maximum(radius_squared / (-2 * theta), jnp.finfo(arrays.real()).tiny)


class _TwoParameters(Entrywise):
    @property
    def needs(self) -> Needs:
        return Needs(key=True)

    def _log_gamma_draw(self, key: Array, shape: Array) -> Array:
        # `gamma` returns exactly zero for small shapes.
        return jax.random.loggamma(key, shape, self.shape, arrays.real())


class Gamma(_TwoParameters):
    """theta = (shape - 1, -rate), and starts at (0, -1)."""

    def default_theta(self) -> Tree:
        return self.filled(0), self.filled(-1)

    def default_constraint(self, theta0: Tree) -> Tree:
        return Box(low=smallest_allowed(theta0[0] + 1) - 1), Box(high=-smallest_allowed(theta0[1]))

    def log_partition(self, theta: Tree) -> Array:
        shape, rate = theta[0] + 1, -theta[1]
        return jnp.sum(jnp.where(shape > 0, gammaln(shape) - shape * jnp.log(rate), jnp.inf))

    def statistic(self, x: Array) -> Tree:
        return jnp.log(x), x

    def transform(self, theta: Tree, draws: Draws) -> Array:
        log_x = self._log_gamma_draw(as_key(draws.key), theta[0] + 1) - jnp.log(-theta[1])
        return jnp.maximum(jnp.exp(log_x), jnp.finfo(arrays.real()).tiny)


class Beta(_TwoParameters):
    """theta = (a - 1, b - 1), and starts at the uniform distribution."""

    def default_theta(self) -> Tree:
        return self.filled(0), self.filled(0)

    def default_constraint(self, theta0: Tree) -> Tree:
        return tuple(Box(low=smallest_allowed(part + 1) - 1) for part in theta0)

    def log_partition(self, theta: Tree) -> Array:
        a, b = theta[0] + 1, theta[1] + 1
        return jnp.sum(
            jnp.where((a > 0) & (b > 0), gammaln(a) + gammaln(b) - gammaln(a + b), jnp.inf)
        )

    def statistic(self, x: Array) -> Tree:
        return jnp.log(x), jnp.log1p(-x)

    def transform(self, theta: Tree, draws: Draws) -> Array:
        first, second = jax.random.split(as_key(draws.key))
        logit = self._log_gamma_draw(first, theta[0] + 1) - self._log_gamma_draw(
            second, theta[1] + 1
        )
        info = jnp.finfo(arrays.real())
        return jnp.clip(jax.nn.sigmoid(logit), info.tiny, 1 - info.epsneg)
