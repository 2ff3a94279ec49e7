"""Users' functions, held as what they traced to.

`jit` caches on a function's identity, so a changed global gives a stale answer and a fresh lambda
a new compilation. Here every call traces afresh. The numbers that the function uses become inputs,
and programs compare by their structure.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import arrays, checks
from ..arrays import Tree
from ..backend import jaxprs
from ..parts import Part
from .indices import check_indices
from .mistakes import explained
from .program import Program, black_box, is_lifted


class Traced(Part):
    """`function(*inputs, *args)` for inputs shaped like `examples`, as a pytree."""

    traced = ("constants", "literals", "args", "handles")
    incidental = ("handles",)
    derived = ("program", "constants", "literals")

    def __init__(
        self, name: str, function: Callable[..., Any], examples: Tree, args: Sequence[Any] = ()
    ) -> None:
        checks.function(name, function)
        leaves, structure = jax.tree.flatten(tuple(args))
        self.args = [_as_array(leaf) for leaf in leaves if _is_numeric(leaf)]

        def call(numbers: list[Any], inputs: Tree) -> Any:
            supply = iter(numbers)
            filled = [next(supply) if _is_numeric(leaf) else leaf for leaf in leaves]
            return function(*inputs, *jax.tree.unflatten(structure, filled))

        try:
            program, returned = jax.make_jaxpr(call, return_shape=True)(
                self.args, shape_of(examples)
            )
        except (TypeError, ValueError, LookupError) as error:
            raise explained(error, name, function, examples, args) from error
        jaxpr, constants = jaxprs.open_up(program)
        self.constants = [_as_array(constant) for constant in constants]
        check_indices(name, jaxpr, [*self.constants, *self.args])
        lifted = [a for eqn in jaxpr.eqns for a in eqn.invars if is_lifted(eqn, a)]
        # One array, because each input of a program costs time at every call.
        self.literals = np.array([atom.val for atom in lifted], arrays.real())
        self.program = Program(jaxpr, returned)
        self.handles = [np.array(box.handle, np.int32) for box in self.program.black_boxes]

    @property
    def returned(self) -> Tree:
        """The shapes and types of what the function returns."""
        return self.program.returned

    def __call__(self, *inputs: Any) -> Any:
        literals = (self.literals[i] for i in range(len(self.literals)))
        handles = iter(self.handles)

        def apply(equation: Any, operands: list[Any]) -> list[Any]:
            if box := black_box(equation):
                shapes = shape_of([var.aval for var in equation.outvars])
                return jax.pure_callback(
                    box.on_behalf, shapes, next(handles), *operands, vmap_method="expand_dims"
                )
            pairs = zip(equation.invars, operands, strict=True)
            return jaxprs.bind(
                equation, *[next(literals) if is_lifted(equation, a) else x for a, x in pairs]
            )

        jaxpr = self.program.jaxpr
        given = [*self.args, *jax.tree.leaves(inputs)]
        typed = [_cast(x, var.aval.dtype) for x, var in zip(given, jaxpr.invars, strict=True)]
        outputs = jaxprs.interpret(jaxpr, [*self.constants, *typed], apply)
        return jax.tree.unflatten(jax.tree.structure(self.returned), map(jnp.asarray, outputs))


def functions_in(tree: Tree) -> list[Traced]:
    """Every function of the user's that these parts hold."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def shape_of(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _cast(value: Any, dtype: Any) -> Any:
    return value if getattr(value, "dtype", None) == dtype else jnp.asarray(value, dtype)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.number | np.bool_ | np.ndarray | jax.Array)


def _as_array(leaf: Any) -> Any:
    if arrays.is_traced(leaf) or (isinstance(leaf, jax.Array) and len(leaf.devices()) == 1):
        return leaf
    # A copy, so that a result is not changed by a later change to the user's array.
    return np.array(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))
