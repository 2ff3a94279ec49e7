"""Exponential families: f_theta(x) = exp(theta · T(x) - A(theta)) h(x)."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from .. import arrays, checks
from ..arrays import Tree
from ..backend import linalg
from ..backend.lanes import vectorize
from ..noise import Draws, Needs
from ..tracing import Traced
from .base import Family

LARGEST_DIVERGENCE = 0.5
"""The symmetrised Kullback-Leibler divergence that one natural-gradient step may cover."""


class ExponentialBase(Family):
    """All that follows from A, T and h. A subclass may replace any of it with a closed form."""

    def log_partition(self, theta: Tree) -> Array:
        """A(theta)."""
        raise NotImplementedError

    def statistic(self, x: Tree) -> Tree:
        """T(x), shaped like theta."""
        raise NotImplementedError

    def log_base(self, x: Tree) -> Array:
        """log h(x)."""
        return jnp.zeros((), arrays.real())

    def mean_statistic(self, theta: Tree) -> Tree:
        """The gradient of A, which is the mean of T."""
        return jax.grad(self.log_partition)(theta)

    def log_prob(self, theta: Tree, x: Tree) -> Array:
        return arrays.dot(theta, self.statistic(x)) - self.log_partition(theta) + self.log_base(x)

    def score(self, theta: Tree, x: Tree, coefficients: Array) -> Tree:
        mean = self.mean_statistic(theta)

        def term(x: Tree, coefficient: Array) -> Tree:
            return jax.tree.map(lambda t, m: coefficient * (t - m), self.statistic(x), mean)

        return jax.tree.map(lambda terms: terms.sum(-1), vectorize(term, x, coefficients))

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        flat, unravel = ravel_pytree(theta)
        fisher = jax.hessian(lambda flat: self.log_partition(unravel(flat)))(flat)
        # Scaling makes the ridge, which a redundant statistic needs, the same in any units.
        spread = jnp.sqrt(jnp.maximum(jnp.diagonal(fisher), jnp.finfo(flat.dtype).tiny ** 0.5))
        ridge = 100 * flat.size * jnp.finfo(flat.dtype).eps * np.eye(flat.size, dtype=flat.dtype)
        correlation = fisher / jnp.outer(spread, spread) + ridge
        scaled = ravel_pytree(gradient)[0] / spread
        if flat.size > linalg.LARGEST_UNROLLED:
            return unravel(cho_solve((jnp.linalg.cholesky(correlation), True), scaled) / spread)
        root = linalg.inverse_cholesky(correlation)
        return unravel(arrays.matmul(arrays.matmul(root, scaled), root) / spread)

    def restrain(self, theta: Tree, step: Tree) -> Tree:
        moved = arrays.add(theta, step)
        change = arrays.add(self.mean_statistic(moved), self.mean_statistic(theta), -1.0)
        divergence = arrays.dot(step, change)
        allowed = jnp.sqrt(LARGEST_DIVERGENCE / jnp.maximum(divergence, LARGEST_DIVERGENCE))
        usable = self.is_valid(moved) & jnp.isfinite(divergence)
        return arrays.scale(jnp.where(usable, allowed, 0.25), step)

    def is_valid(self, theta: Tree) -> Array:
        return super().is_valid(theta) & jnp.isfinite(self.log_partition(theta))


class ExponentialFamily(ExponentialBase):
    """A family from its four functions. The gradient of A comes from `jax.grad`.

    Args:
        log_partition: A(theta), a scalar that is NaN or infinite outside the family's domain.
        statistic: T(x), a pytree shaped like theta.
        log_base: log h(x), on a continuous or a counting measure. Zero if omitted.
        sample: `sample(key, theta)` draws one point. `check_family` tests it against A.
        theta0: where runs start unless they are given their own.
        constraint: a set for runs that are not given their own.
    """

    traced = ("functions", "theta0", "constraint")

    def __init__(
        self,
        *,
        log_partition: Callable[[Tree], Array],
        statistic: Callable[[Tree], Tree],
        sample: Callable[[Array, Tree], Tree],
        log_base: Callable[[Tree], Array] | None = None,
        theta0: Tree = None,
        constraint: Tree = None,
    ) -> None:
        base = (lambda x: 0.0) if log_base is None else log_base
        named = {"log_partition": log_partition, "statistic": statistic, "sample": sample}
        self.functions: dict[str, Any] = {}
        for name, function in {**named, "log_base": base}.items():
            checks.function(name, function)
            self.functions[name] = jax.tree_util.Partial(function)
        self.theta0, self.constraint = _as_arrays(theta0), constraint

    def default_theta(self) -> Tree:
        if self.theta0 is None:
            raise ValueError("This family has no default theta: pass theta0, a valid parameter.")
        return self.theta0

    def default_constraint(self, theta0: Tree) -> Tree:
        return self.constraint

    def as_theta(self, value: Tree) -> Tree:
        return _as_arrays(value) if self.theta0 is None else super().as_theta(value)

    def log_partition(self, theta: Tree) -> Array:
        return jnp.asarray(self.functions["log_partition"](theta), arrays.real()).reshape(())

    def statistic(self, x: Tree) -> Tree:
        return jax.tree.map(arrays.as_real, self.functions["statistic"](x))

    def log_base(self, x: Tree) -> Array:
        return jnp.asarray(self.functions["log_base"](x), arrays.real()).reshape(())

    @property
    def needs(self) -> Needs:
        return Needs(key=True)

    def transform(self, theta: Tree, draws: Draws) -> Tree:
        return self.functions["sample"](as_key(draws.key), theta)

    def frozen(self, theta: Tree) -> Self:
        key = jax.eval_shape(as_key, np.zeros(2, np.uint32))
        sample = Traced("sample", self.functions["sample"], (key, theta))
        functions = {"sample": sample}
        for name in ("log_partition", "statistic", "log_base"):
            example = theta if name == "log_partition" else sample.returned
            functions[name] = Traced(name, self.functions[name], (example,))
            shapes = jax.tree.map(np.shape, functions[name].returned)
            if name == "statistic" and shapes != jax.tree.map(np.shape, theta):
                raise ValueError(
                    f"statistic must return theta's shapes, {jax.tree.map(np.shape, theta)}, "
                    f"got {shapes}. Check it and theta0."
                )
            if name != "statistic" and shapes not in ((), (1,)):
                raise ValueError(f"{name} must return a scalar, got shape {shapes}: sum its terms.")
        return self._with(functions=functions)


def as_key(words: Array) -> Array:
    """An ordinary key, since some of JAX's samplers work with no other kind."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _as_arrays(theta: Tree) -> Tree:
    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, int | float) for x in node)

    return jax.tree.map(arrays.as_real, theta, is_leaf=is_array)
