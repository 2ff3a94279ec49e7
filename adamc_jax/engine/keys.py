"""Random keys in a method's memory, as plain arrays that NumPy can copy and a file can hold."""

from typing import Any

import jax
import numpy as np

from .. import arrays
from ..arrays import Tree
from ..noise.threefry import threefry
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


def with_own_keys(memories: Tree, key: Any, chain: Any) -> Tree:
    """For chains on the leading axis. With one key, their optimisers would make one random walk."""

    def own(node: Any) -> Any:
        if not isinstance(node, _RawKey):
            return node
        xp = arrays.numpy_for((key, chain, node))
        words = xp.asarray(node.words).reshape(len(chain), -1)
        place = np.arange(words.shape[1], dtype=np.uint32)[None]
        mixed = threefry((key[:1, None], key[1:, None]), (chain[:, None], place))[0]
        return node._with(words=(words ^ mixed).reshape(node.words.shape))

    return jax.tree.map(own, memories, is_leaf=lambda node: isinstance(node, _RawKey))
