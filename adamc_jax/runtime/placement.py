"""Placing chains on cores, devices and hosts, where they stay until they are fetched.

Blocks of chains are dealt out in equal shares: to the devices through `shard_map`, or on a single
CPU device to one thread a core, because XLA would run the loop on one core.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import arrays
from ..arrays import Tree
from ..backend import platform
from ..engine import scan
from ..engine.scan import Span, Tiling
from ..engine.step import Estimator
from ..results import grouping
from ..results.moments import ChainState, Moments
from . import hosts
from .compilation import SHARDED, SHARED, Compiled
from .threads import in_background

_FEW_BLOCKS = 32
"""Up to this many go one to a call, so that one program serves any number of them."""
_WIDE = 256
"""Points in a step."""


class Share(NamedTuple):
    """What one call of the program advances. Rows beyond the last chain only pad it."""

    chain: Any
    state: ChainState
    faulty: Any
    """Whether it met a NaN in the last chunk. It then stands where that chunk began."""


class Runner:
    """Holds and advances one stage's chains. Compilation starts at once, in the background."""

    def __init__(
        self, estimator: Estimator, tiling: Tiling, key: Any, chains: int, one_chain: ChainState
    ) -> None:
        self.tiling, self._key, self._chains = tiling, key, chains
        blocks, devices = -(-chains // tiling.width), platform.devices()
        self._mesh, per_call = None, blocks
        if len(devices) > 1 and (blocks > 1 or hosts.count() > 1):
            self._mesh = Mesh(np.array(devices), ("chains",))
            per_call = -(-blocks // len(devices)) * len(devices)
        elif platform.on_cpu():
            per_call = 1 if blocks <= _FEW_BLOCKS else -(-blocks // platform.cores())
        self._rows = per_call * tiling.width
        self.donates = not estimator.has_callbacks
        """Whether a chunk overwrites the chains. One that calls the host may be abandoned."""
        theta, state = scan.apart(estimator, arrays.repeat(one_chain, self._rows))
        chain, faulty = arrays.repeat((np.uint32(0), np.False_), self._rows)
        inputs = (estimator, theta, self.span(0, 0)), Share(chain, state, faulty)
        use: platform.Use = "wide" if estimator.is_fixed and estimator.batch >= _WIDE else "loop"
        self._program = Compiled(
            _advance, (tiling,), *inputs, mesh=self._mesh, use=use, donate=self.donates
        )

    def span(self, start: int, count: int) -> Span:
        return scan.span_of(self._key, start, count, self._chains)

    def wait_until_compiled(self) -> None:
        self._program.wait()

    def bytes_needed(self) -> int:
        """On each accelerator, or on this host's CPU."""
        held, working = self._program.memory()
        if not platform.on_cpu():
            return held + working
        copies = len(self._mesh.local_devices) if self._mesh else len(self._firsts())
        return copies * held + (copies if self._mesh else min(copies, platform.cores())) * working

    def load(self, estimator: Estimator, state: ChainState) -> None:
        """The estimator may differ from the first in its numbers."""
        self.estimator, (self._theta, state) = estimator, scan.apart(estimator, state)
        self._shared = self._place((estimator, self._theta), SHARED)

        repeated = [leaf for leaf in jax.tree.leaves(state) if not leaf.strides[0]]
        alike = {id(leaf): arrays.repeat(leaf[0], self._rows) for leaf in repeated}

        def share(first: int) -> Share:
            def rows(leaf: Any) -> Any:
                if not leaf.strides[0]:
                    return alike[id(leaf)]
                return leaf[np.minimum(chain, self._chains - 1)]

            chain = np.arange(first, first + self._rows, dtype=np.uint32)
            whole = Share(chain, jax.tree.map(rows, state), np.zeros(self._rows, bool))
            if platform.on_cpu() and len(jax.devices()) == 1:
                # The program takes NumPy's arrays many times faster than `device_put` does.
                return whole
            return self._place(whole, SHARDED)

        self._shares = [share(first) for first in self._firsts()]

    def advance(self, start: int, count: int) -> bool:
        """Take `count` steps, and tell whether any chain met a NaN."""
        shared = *self._shared, self._place(self.span(start, count), SHARED)

        def run(share: Share) -> tuple[Share, bool]:
            moved, any_faulty = self._program(shared, share)
            return moved, any(part.any() for part in _local_parts(any_faulty))

        shares, faults = zip(*self._for_each_share(run), strict=True)
        (faulty,) = hosts.agreed(any(faults))
        self._shares = list(shares)
        return bool(faulty)

    def fetch(self) -> ChainState:
        """Every chain, on every host."""
        state = self._gathered([share.state for share in self._shares], self._chains)
        if self.estimator.shares_theta:
            return state._replace(theta=arrays.repeat(self._theta, self._chains))
        return state

    def faulty(self) -> np.ndarray:
        return self._gathered([share.faulty for share in self._shares], self._chains)

    def glimpse(self) -> Moments:
        """The chains' moments, in groups if there are many."""
        parts = [(share.chain, share.state.moments) for share in self._shares]
        if self._chains <= grouping.GROUPS:
            return self._gathered([moments for _, moments in parts], self._chains)
        chains = self._place(np.array(self._chains, np.uint32), SHARED)
        program = Compiled(_in_groups, (), chains, parts[0], mesh=self._mesh, use="once")
        return grouping.joined(self._gathered([program(chains, part) for part in parts], None))

    def _firsts(self) -> range:
        return range(0, self._chains, self._rows)

    def _for_each_share(self, function: Callable[[Share], Any]) -> list[Any]:
        if len(self._shares) == 1 or self._program.boxes:
            return list(map(function, self._shares))
        futures = [in_background(function, share) for share in self._shares]
        return [future.result() for future in futures]

    def _place(self, tree: Tree, spec: PartitionSpec) -> Tree:
        if self._mesh is None:
            return jax.device_put(tree, platform.device())
        sharding = NamedSharding(self._mesh, spec)

        def placed(leaf: Any) -> Array:
            indices = sharding.addressable_devices_indices_map(leaf.shape)
            parts = [leaf if spec == SHARED else leaf[index] for index in indices.values()]
            parts = jax.device_put(parts, list(indices))
            return jax.make_array_from_single_device_arrays(leaf.shape, sharding, parts)

        return jax.tree.map(placed, tree)

    def _gathered(self, trees: list[Tree], rows: int | None) -> Tree:
        def whole(*leaves: Array) -> np.ndarray:
            local = np.concatenate([part for leaf in leaves for part in _local_parts(leaf)])
            each = hosts.from_each(local)
            return (local if len(each) == 1 else np.concatenate(each))[:rows]

        return jax.tree.map(whole, *trees)


def _local_parts(array: Array) -> list[np.ndarray]:
    """This host's rows. Whatever comes from a device comes through here."""
    if isinstance(array, np.ndarray) or len(array.sharding.device_set) == 1:
        with jax.transfer_guard_device_to_host("allow"):
            return [np.asarray(array)]
    shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return [jax.device_get(shard.data) for shard in shards]


def _advance(tiling: Tiling, shared: tuple[Estimator, Tree, Span], share: Share) -> Any:
    estimator, theta, span = shared

    def advance_block(block: Share) -> Share:
        moved = scan.advance_block(estimator, tiling, span, theta, block.chain, block.state)
        faulty = jnp.isnan(moved.moments.totals).any((1, 2)) & (block.chain < span.chains)
        if estimator.rows:
            return block._replace(state=moved)  # The NaN stays in its own problem's sums.

        def kept(old: Array, new: Array) -> Array:
            return jnp.where(faulty.reshape(-1, *[1] * (old.ndim - 1)), old, new)

        return Share(block.chain, jax.tree.map(kept, block.state, moved), faulty)

    share = scan.by_blocks(advance_block, share, tiling.width)
    return share, share.faulty.any()[None]


def _in_groups(chains: Array, part: tuple[Array, Moments]) -> Moments:
    chain, moments = part
    # A chain's group follows from its number, whatever the layout.
    turn = (chain[0] % grouping.GROUPS).astype(np.int32)
    groups = grouping.grouped(moments, chain < chains, jnp)
    return jax.tree.map(lambda field: jnp.roll(field, turn, 0), groups)
