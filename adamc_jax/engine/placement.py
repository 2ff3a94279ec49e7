"""Placing chains on cores, devices and hosts.

Between chunks the chains are NumPy arrays on every host, whatever the layout. Blocks of chains are
dealt out in equal shares: to the devices through `shard_map`, or on a single CPU device to one
thread a core, because XLA would run the loop on one core.
"""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import arrays
from ..arrays import Tree
from ..backend import platform
from ..methods.base import Fixed
from ..results.moments import ChainState
from . import scan
from .compilation import SHARDED, SHARED, Compiled, in_background
from .scan import Span, Tiling
from .step import Estimator

_FEW_BLOCKS = 32
"""Up to this many go one to a call, so that one program serves any number of them."""


def agreed(*values: float) -> list[float]:
    """The largest of each value over all hosts, so that they all decide alike."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.float32)).max(0).tolist()


def from_first_host(tree: Tree) -> Tree:
    """Hosts with different processors may round a search differently, but must share a proposal."""
    if jax.process_count() == 1:
        return tree
    shared = multihost_utils.broadcast_one_to_all(tree)
    return jax.tree.map(lambda new, old: np.asarray(new, np.asarray(old).dtype), shared, tree)


class Runner:
    """Advances one stage's chains. Compilation starts at once, in the background."""

    def __init__(
        self, estimator: Estimator, tiling: Tiling, key: Any, chains: int, one_chain: ChainState
    ) -> None:
        self.tiling, self._key, self._chains = tiling, key, chains
        blocks, devices = -(-chains // tiling.width), jax.device_count()
        self._mesh, per_call = None, blocks
        if devices > 1 and (blocks > 1 or jax.process_count() > 1):
            self._mesh = Mesh(np.array(jax.devices()), ("chains",))
            per_call = -(-blocks // devices) * devices
        elif platform.on_cpu():
            per_call = 1 if blocks <= _FEW_BLOCKS else -(-blocks // platform.cores())
        self._rows = per_call * tiling.width
        self.use(estimator)
        sharded = arrays.repeat((np.uint32(0), one_chain), self._rows)
        shared = estimator, self.span(0, 0)
        self._program = Compiled(_advance, (tiling,), shared, sharded, mesh=self._mesh)

    def use(self, estimator: Estimator) -> None:
        """It may differ from the first in its numbers."""
        self.estimator, self._placed = estimator, self._place(estimator, SHARED)

    def span(self, start: int, count: int) -> Span:
        epoch, low = divmod(start, 2**32)
        return Span(self._key, *(np.array(x, np.uint32) for x in (epoch, low, count, self._chains)))

    def wait_until_compiled(self) -> None:
        self._program.wait()

    def advance(self, state: ChainState, start: int, count: int) -> ChainState:
        """The chains `count` steps on."""
        moved = self._call(state, start, count)
        return moved._replace(theta=state.theta) if moved.theta is None else moved

    def _call(self, state: ChainState, start: int, count: int) -> ChainState:
        shared = self._placed, self._place(self.span(start, count), SHARED)

        def run(first: int) -> Any:
            chain = np.arange(first, first + self._rows, dtype=np.uint32)
            inside = chain[-1] < self._chains
            index = (
                slice(first, first + self._rows) if inside else np.minimum(chain, self._chains - 1)
            )
            share = self._place((chain, arrays.take(state, index)), SHARDED)
            return self._fetch(self._program(shared, share))

        if self._rows >= self._chains:
            return arrays.take(run(0), slice(self._chains))
        futures = [in_background(run, first) for first in range(0, self._chains, self._rows)]
        shares = [future.result() for future in futures]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self._chains], *shares)

    def _place(self, tree: Tree, spec: PartitionSpec) -> Tree:
        if self._mesh is None:
            return jax.tree.map(_on_this_device, tree)
        sharding = NamedSharding(self._mesh, spec)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
        )

    def _fetch(self, tree: Tree) -> Tree:
        if jax.process_count() > 1:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(np.asarray, tree)


def _on_this_device(leaf: Any) -> Any:
    # Passing a small NumPy array with each call is cheaper than moving it once.
    small = isinstance(leaf, np.ndarray | np.generic) and (leaf.size < 4096 or platform.on_cpu())
    return leaf if small else jax.device_put(leaf, platform.device())


def _advance(tiling: Tiling, shared: tuple[Estimator, Span], sharded: Any) -> ChainState:
    state = scan.advance(shared[0], tiling, shared[1], *sharded)
    # A task's proposal is large, and need not come back if it has not moved.
    return state._replace(theta=None) if type(shared[0].method) is Fixed else state
