"""Users' functions, held as what they traced to.

`jit` caches on a function's identity, so a changed global gives a stale answer and a fresh lambda
a new compilation. Here every call traces afresh. The numbers that the function uses become inputs,
and programs compare by their structure.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from . import arrays, checks
from .arrays import Tree
from .backend import jaxprs
from .parts import Part, array_digest

# XLA gains next to nothing from knowing a constant operand of these.
_TAKES_ANY_CONSTANT = frozenset("add sub mul div max min lt le gt ge".split())
_LABELS = frozenset({"name", "debug_info", "ctx_mesh"})


class Program:
    """A jaxpr that equals any other of the same structure, whichever black boxes it calls."""

    def __init__(self, jaxpr: Any, returned: Tree) -> None:
        self.jaxpr, self.returned = jaxpr, returned
        callbacks: list[Any] = []
        words = [*_describe(jaxpr, callbacks, outermost=True), str(jax.tree.structure(returned))]
        self.digest = hashlib.sha256(" ".join(words).encode()).hexdigest()
        self.callbacks = tuple(callbacks)
        self.black_boxes = list(filter(None, map(_black_box, jaxpr.eqns)))
        # A black box's digest identifies the problem, but makes no difference to the program.
        digests = {box.digest for box in self.black_boxes}
        shared = " ".join(word for word in words if word not in digests)
        for equation in filter(_black_box, jaxpr.eqns):
            callbacks.remove(equation.params["callback"])
        self._key = hashlib.sha256(shared.encode()).digest(), callbacks

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __repr__(self) -> str:
        return self.digest


class Traced(Part):
    """`function(*inputs, *args)` for inputs shaped like `examples`, as a pytree."""

    traced = ("constants", "literals", "args", "handles")
    incidental = ("handles",)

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

        program, returned = _trace(name, call, self.args, examples)
        jaxpr, constants = jaxprs.open_up(program)
        self.constants = [_as_array(constant) for constant in constants]
        lifted = [a for eqn in jaxpr.eqns for a in eqn.invars if _is_lifted(eqn, a)]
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
            if box := _black_box(equation):
                shapes = shape_of([var.aval for var in equation.outvars])
                return jax.pure_callback(
                    box.on_behalf, shapes, next(handles), *operands, vmap_method="expand_dims"
                )
            pairs = zip(equation.invars, operands, strict=True)
            return jaxprs.bind(
                equation, *[next(literals) if _is_lifted(equation, a) else x for a, x in pairs]
            )

        jaxpr = self.program.jaxpr
        given = [*self.args, *jax.tree.leaves(inputs)]
        typed = [_cast(x, var.aval.dtype) for x, var in zip(given, jaxpr.invars, strict=True)]
        outputs = jaxprs.interpret(jaxpr, [*self.constants, *typed], apply)
        return jax.tree.unflatten(jax.tree.structure(self.returned), map(jnp.asarray, outputs))


def shape_of(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _trace(name: str, call: Callable[..., Any], args: list[Any], examples: Tree) -> tuple[Any, Any]:
    try:
        return jax.make_jaxpr(call, return_shape=True)(args, shape_of(examples))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy, and jnp.where in place of `if`, "
            "or wrap it in am.blackbox, with vectorized=False if it takes one point and not a "
            f"batch. ({str(error).splitlines()[0]})"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape, examples[0])
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} failed on one input of shape {shapes}; it must take one input, not a batch, "
            f"and return arrays. ({type(error).__name__}: {error})"
        ) from error


def _cast(value: Any, dtype: Any) -> Any:
    return value if getattr(value, "dtype", None) == dtype else jnp.asarray(value, dtype)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | complex | np.number | np.bool_ | np.ndarray | jax.Array)


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) or arrays.is_traced(leaf):
        return leaf
    # A copy, so that a result is not changed by a later change to the user's array.
    return np.array(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))


def _black_box(equation: Any) -> Any:
    """The one that this equation calls, if any. Its handle becomes an input of the program."""
    callback = getattr(equation.params.get("callback"), "callback_func", None)
    return callback if hasattr(callback, "on_behalf") else None


def _is_lifted(equation: Any, atom: Any) -> bool:
    return (
        isinstance(atom, Literal)
        and equation.primitive.name in _TAKES_ANY_CONSTANT
        and getattr(atom.aval, "dtype", None) == arrays.real()
    )


def _describe(jaxpr: Any, callbacks: list[Any], outermost: bool = False) -> Iterator[str]:
    """Words that determine a jaxpr. Host callbacks compare by identity, so they are set aside."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> str:
        if isinstance(atom, Literal):
            return f"{atom.aval}={array_digest(atom.val)}"
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for atom in (*equation.invars, *equation.outvars):
            yield "lifted" if outermost and _is_lifted(equation, atom) else name(atom)
        for key, value in sorted(equation.params.items()):
            if key == "callback":
                callbacks.append(value)
                yield getattr(getattr(value, "callback_func", None), "digest", "")
            elif key not in _LABELS:
                yield from _describe_parameter(value, callbacks)
    yield from map(name, jaxpr.outvars)


def _describe_parameter(value: Any, callbacks: list[Any]) -> Iterator[str]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr, constants = jaxprs.open_up(value)
        yield from (array_digest(c) for c in constants if not arrays.is_traced(c))
        yield from _describe(jaxpr, callbacks)
    elif isinstance(value, list | tuple):
        yield "("
        for item in value:
            yield from _describe_parameter(item, callbacks)
        yield ")"
    elif isinstance(value, np.ndarray):
        yield array_digest(value)
    elif isinstance(value, functools.partial) or hasattr(value, "call_wrapped"):
        yield "rule"
    else:
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))
