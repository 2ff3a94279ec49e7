"""Derivatives of an integrand in its parameters, as further outputs of its run."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..arrays import Tree
from ..inputs.base import Space
from ..tracing import Traced
from .integrand import Evaluation, Integrand


class Differentiated(Integrand):
    """`base`, followed by its Jacobian in the leaves numbered `varied` as further outputs."""

    traced = ("base",)

    def __init__(self, base: Integrand, varied: tuple[int, ...]) -> None:
        self.base, self.varied, self.kind, self.layout = base, varied, base.kind, base.layout

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.base.space

    @property
    def function(self) -> Traced:  # type: ignore[override]
        return self.base.function

    @property
    def outputs(self) -> int:
        leaves = jax.tree.leaves(self.base)
        return self.base.outputs * (1 + sum(jnp.size(leaves[i]) for i in self.varied))

    @property
    def followed(self) -> int:
        return self.base.followed

    def at(self, x: Tree) -> Evaluation:
        leaves, structure = jax.tree.flatten(self.base)
        parameters, unravel = ravel_pytree([leaves[i] for i in self.varied])

        def rescaled(parameters: Array) -> tuple[Array, Evaluation]:
            changed = dict(zip(self.varied, unravel(parameters), strict=True))
            seen = jax.tree.unflatten(
                structure, [changed.get(i, v) for i, v in enumerate(leaves)]
            ).at(x)
            logs = seen.log_value + seen.log_density
            return seen.value * _one_with_slope(logs), seen

        modes = jax.jacfwd, jax.jacrev
        quicker, other = modes if parameters.size <= 4 * self.base.outputs else modes[::-1]
        jacobian = quicker(rescaled, has_aux=True)
        try:
            jax.eval_shape(jacobian, parameters)
        except (TypeError, ValueError, NotImplementedError):
            # A `custom_vjp` has only a reverse mode, and a `while_loop` only a forward one.
            jacobian = other(rescaled, has_aux=True)
        slopes, seen = jacobian(parameters)
        return seen._replace(
            value=jnp.concatenate([seen.value, slopes.astype(seen.value.dtype).ravel()]),
            log_value=jnp.concatenate([seen.log_value, seen.log_value.repeat(parameters.size)]),
        )


@jax.custom_jvp
def _one_with_slope(logs: Array) -> Array:
    """exp(logs) over its own value. Higher derivatives take the factor from `log_value`."""
    return jnp.ones_like(logs)


_one_with_slope.defjvp(lambda logs, change: (jnp.ones_like(logs[0]), change[0]))
