"""Solving with the Fisher matrix, which is the derivative of the statistic's mean in theta."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from .. import arrays
from ..arrays import Tree
from ..backend import jaxprs, linalg
from ..backend.lanes import ELEMENTWISE
from ..tracing import shape_of

RIDGE = 100
"""In roundings, for each parameter. A redundant statistic makes the matrix singular."""


def solve_dense(log_partition: Callable[[Tree], Array], theta: Tree, gradient: Tree) -> Tree:
    flat, unravel = ravel_pytree(theta)
    fisher = jax.hessian(lambda flat: log_partition(unravel(flat)))(flat)
    # Scaling makes the ridge the same in any units.
    spread = jnp.sqrt(_floored(jnp.diagonal(fisher)))
    ridge = RIDGE * flat.size * jnp.finfo(flat.dtype).eps * np.eye(flat.size, dtype=flat.dtype)
    correlation = fisher / jnp.outer(spread, spread) + ridge
    scaled = ravel_pytree(gradient)[0] / spread
    if flat.size > linalg.LARGEST_UNROLLED:
        return unravel(cho_solve((jnp.linalg.cholesky(correlation), True), scaled) / spread)
    root = linalg.inverse_cholesky(correlation)
    return unravel(arrays.matmul(arrays.matmul(root, scaled), root) / spread)


def solve_by_entry(mean: Callable[[Tree], Tree], theta: Tree, gradient: Tree) -> Tree:
    """For independent entries with one or two parameters each, which are theta's leaves."""
    leaves, structure = jax.tree.flatten(theta)

    def column(index: int) -> list[Array]:
        unit = [jnp.full_like(leaf, i == index) for i, leaf in enumerate(leaves)]
        return jax.tree.leaves(jax.jvp(mean, (theta,), (jax.tree.unflatten(structure, unit),))[1])

    if len(leaves) == 1:
        return jax.tree.map(lambda force: force / _floored(column(0)[0]), gradient)
    (a, b), (_, c) = column(0), column(1)
    a, (first, second) = _floored(a), jax.tree.leaves(gradient)
    rest = _floored(jnp.maximum(c - b / a * b, RIDGE * jnp.finfo(c.dtype).eps * c))
    reduced = (second - b / a * first) / rest
    return jax.tree.unflatten(structure, [(first - b * reduced) / a, reduced])


def _floored(variance: Array) -> Array:
    return jnp.maximum(variance, jnp.finfo(variance.dtype).tiny ** 0.5)


class _Reads(enum.IntEnum):
    """Which entries of theta an entry of a value depends on."""

    NONE, ITS_OWN, OTHERS = range(3)


def has_independent_entries(mean: Callable[[Tree], Tree], theta: Tree) -> bool:
    """Whether `solve_by_entry` applies, as far as the traced program shows."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(theta)]
    if len(shapes) > 2 or len(set(shapes)) > 1:
        return False

    def follow(program: Any, inputs: list[_Reads]) -> list[_Reads]:
        jaxpr, constants = jaxprs.open_up(program)
        marks = [_Reads.NONE] * len(constants) + inputs
        return jaxprs.interpret(jaxpr, marks, apply, lambda _: _Reads.NONE)

    def apply(equation: Any, operands: list[_Reads]) -> list[_Reads]:
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "custom_jvp_call"):
            return follow(params.get("jaxpr") or params["call_jaxpr"], operands)
        reads = max(operands, default=_Reads.NONE)
        in_place = _acts_in_place(equation) and equation.outvars[0].aval.shape == shapes[0]
        return [reads if in_place or not reads else _Reads.OTHERS] * len(equation.outvars)

    program = jax.make_jaxpr(mean)(shape_of(theta))
    return _Reads.OTHERS not in follow(program, [_Reads.ITS_OWN] * len(shapes))


def _acts_in_place(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        # The gradient of an inner product is one with a scalar.
        return any(not atom.aval.shape for atom in equation.invars)
    return name in ELEMENTWISE or name in ("digamma", "polygamma", "copy")
