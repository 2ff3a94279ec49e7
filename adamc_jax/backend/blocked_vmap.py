"""A function that `vmap` applies to a block of its arguments at a time.

Under a plain `vmap`, ten thousand runs would each hold a stretch's draws, and fit a tail, at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from ..arrays import Tree, is_traced


def in_blocks_under_vmap(function: Callable[[Tree], Tree], inputs: Tree, width: int) -> Tree:
    """`function(inputs)`. It must close over no traced value. Derivatives take the plain way."""
    leaves, structure = jax.tree.flatten(inputs)
    if not (places := [i for i, leaf in enumerate(leaves) if is_traced(leaf)]):
        return function(inputs)
    # The rules below outlive this trace, so they must not hold its values.
    constants = _replaced(leaves, places, [None] * len(places))

    outline: list[Any] = []

    def plain(*traced: Any) -> list[Any]:
        """Python's numbers stay outside, since a count may be too large for JAX's integers."""
        found = function(jax.tree.unflatten(structure, _replaced(constants, places, traced)))
        outputs, tree = jax.tree.flatten(found)
        numbers = [x if isinstance(x, int | float) else None for x in outputs]
        outline[:] = tree, numbers
        return [x for x, number in zip(outputs, numbers, strict=True) if number is None]

    blocked = custom_vmap(plain)

    @blocked.def_vmap
    def rule(size: int, is_mapped: list[bool], *traced: Any) -> tuple[Tree, Tree]:
        mapped = [i for i, each in enumerate(is_mapped) if each]
        one = jax.vmap(lambda own: plain(*_replaced(traced, mapped, own)))
        found = map_blocks(one, [traced[i] for i in mapped], size, width)
        return found, jax.tree.map(lambda _: True, found)

    def with_tangent(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        varied = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]
        own, changes = ([x[i] for i in varied] for x in (primals, tangents))
        return jax.jvp(lambda own: plain(*_replaced(primals, varied, own)), (own,), (changes,))

    whole = jax.custom_jvp(lambda *traced: blocked(*traced))
    whole.defjvp(with_tangent, symbolic_zeros=True)
    # A copy, because `custom_jvp` cannot take one of NumPy's arrays from a `vmap` inside `jit`.
    found = iter(whole(*(jnp.copy(leaves[i]) for i in places)))
    return jax.tree.unflatten(outline[0], [next(found) if x is None else x for x in outline[1]])


def _replaced(items: Any, places: list[int], new: Any) -> list[Any]:
    changed = dict(zip(places, new, strict=True))
    return [changed.get(i, item) for i, item in enumerate(items)]


def map_blocks(function: Callable[[Tree], Tree], rows: Tree, size: int, widest: int) -> Tree:
    """The last block is padded, since a shorter one would be compiled apart."""
    if (blocks := -(-size // widest)) == 1:
        return function(rows)
    index = jnp.minimum(jnp.arange(blocks * -(-size // blocks)), size - 1).reshape(blocks, -1)
    found = lax.map(lambda own: function(jax.tree.map(lambda leaf: leaf[own], rows)), index)
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:size], found)
