"""Walking a traced program. Everything that depends on the shape of a jaxpr starts here."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def bind(equation: Any, *inputs: Any) -> list[Any]:
    """Apply one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def interpret(
    jaxpr: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a jaxpr on its constants and arguments, with `apply(equation, inputs)` for each line."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def replay(
    program: Any, inputs: Sequence[Any], apply: Callable[[Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """`interpret` for a program that holds its own constants."""
    jaxpr, constants = open_up(program)
    return interpret(jaxpr, [*constants, *inputs], apply)


def open_up(program: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. JAX 0.10 keeps them in two classes, and 0.12 in one."""
    return getattr(program, "jaxpr", program), list(getattr(program, "consts", ()))


def is_high_level(equation: Any) -> bool:
    """Whether it is one of JAX's "hijax" operations, which hold whole Python functions."""
    avals = (atom.aval for atom in equation.invars)
    return bool(equation.primitive.is_high(*avals, **equation.params))


def scan_constants(equation: Any) -> int:
    """How many of a scan's first operands are the same in every iteration."""
    params = equation.params
    return params["num_consts"] if "num_consts" in params else len(params["ft_in"].unpack()[0])
