"""Random keys in a method's memory, as plain arrays that NumPy can copy and a file can hold."""

from typing import Any

import jax

from ..arrays import Tree
from ..parts import Part


class _RawKey(Part):
    traced = ("words",)

    def __init__(self, key: Any) -> None:
        self.words, self.impl = jax.random.key_data(key), jax.random.key_impl(key)


def without_keys(tree: Tree) -> Tree:
    def plain(leaf: Any) -> Any:
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
        return _RawKey(leaf) if is_key else leaf

    return jax.tree.map(plain, tree)


def with_keys(tree: Tree) -> Tree:
    def typed(node: Any) -> Any:
        if not isinstance(node, _RawKey):
            return node
        return jax.random.wrap_key_data(node.words, impl=node.impl)

    return jax.tree.map(typed, tree, is_leaf=lambda node: isinstance(node, _RawKey))
