"""Exponential families: f_theta(x) = exp(theta · T(x) - A(theta)) h(x)."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays, checks
from ..arrays import Tree
from ..backend.lanes import vectorize
from ..noise import Draws, Needs
from ..noise.unrolled import call_unrolled
from ..tracing import Traced
from . import fisher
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
        if fisher.has_independent_entries(self.mean_statistic, theta):
            return fisher.solve_by_entry(self.mean_statistic, theta, gradient)
        return fisher.solve_dense(self.log_partition, theta, gradient)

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
        transform: in place of `sample`, `transform(noise, theta)` makes one point from a vector of
            `normals` standard normals and then `uniforms` uniforms. It can use Sobol points.
        theta0: where runs start unless they are given their own.
        constraint: a set for runs that are not given their own.
    """

    traced = ("functions", "theta0", "constraint")
    noise = Needs(key=True)

    def __init__(
        self,
        *,
        log_partition: Callable[[Tree], Array],
        statistic: Callable[[Tree], Tree],
        sample: Callable[[Array, Tree], Tree] | None = None,
        transform: Callable[[Array, Tree], Tree] | None = None,
        normals: int = 0,
        uniforms: int = 0,
        log_base: Callable[[Tree], Array] | None = None,
        theta0: Tree = None,
        constraint: Tree = None,
    ) -> None:
        noise = Needs(
            checks.count("normals", normals, low=0, high=2**24),
            checks.count("uniforms", uniforms, low=0, high=2**24),
        )
        if (sample is None) == (transform is None) or any(noise) != (sample is None):
            raise ValueError(
                "ExponentialFamily takes either sample(key, theta), or transform(noise, theta) "
                "with the length of its noise as normals= or uniforms=."
            )
        if transform is not None:
            self.noise = noise
        base = (lambda x: 0.0) if log_base is None else log_base
        sampler = {"sample": sample} if transform is None else {"transform": transform}
        named: dict[str, Any] = {"log_partition": log_partition, "statistic": statistic, **sampler}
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
        return self.noise

    def transform(self, theta: Tree, draws: Draws) -> Tree:
        if self.noise.key:
            return call_unrolled(self.functions["sample"], as_key(draws.key), theta)
        noise = [part for part in (draws.normal, draws.uniform) if part is not None]
        return self.functions["transform"](jnp.concatenate(noise), theta)

    def point_shape(self, theta: Tree) -> Tree:
        sampler = self.functions["sample" if self.noise.key else "transform"]
        return sampler.returned if isinstance(sampler, Traced) else super().point_shape(theta)

    def frozen(self, theta: Tree) -> Self:
        sampler, source = "transform", np.zeros(sum(self.noise), arrays.real())
        if self.noise.key:
            sampler, source = "sample", jax.eval_shape(as_key, np.zeros(2, np.uint32))
        sample = Traced(sampler, self.functions[sampler], (source, theta))
        functions = {sampler: sample}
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
