"""Placing chains on cores, devices and hosts.

Between chunks the chains are NumPy arrays on every host, whatever the layout. Blocks of chains are
dealt out in equal shares: to the devices through `shard_map`, or on a single CPU device to one
thread a core, because XLA would run the loop on one core.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..arrays import Tree
from ..backend import platform
from ..results.moments import ChainState
from . import scan
from .scan import Span, Tiling
from .step import Estimator

CACHED_PROGRAMS = 32
_SHARDED, _SHARED = PartitionSpec("chains"), PartitionSpec()


def agreed(*values: float) -> list[float]:
    """The largest of each value over all hosts, so that they all decide alike."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.float32)).max(0).tolist()


class Runner:
    """Advances one stage's chains. Compilation starts at once, in the background."""

    def __init__(
        self, estimator: Estimator, tiling: Tiling, key: Any, chains: int, one_chain: ChainState
    ) -> None:
        self.estimator, self.tiling, self._key, self._chains = estimator, tiling, key, chains
        blocks = -(-chains // tiling.width)
        self._mesh, self._threads, shares = None, 1, jax.device_count()
        if shares > 1 and (blocks > 1 or jax.process_count() > 1):
            self._mesh = Mesh(np.array(jax.devices()), ("chains",))
        else:
            shares = self._threads = min(platform.cores(), blocks) if platform.on_cpu() else 1
        self._padded = -(-blocks // shares) * shares * tiling.width

        leaves, structure = jax.tree.flatten(estimator)
        self._inputs = [self._place(leaf, _SHARED) for leaf in leaves]
        rows = self._padded // self._threads
        state = jax.tree.map(lambda x: _shape((rows, *x.shape), x.dtype), one_chain)
        shared = jax.tree.map(lambda x: _shape(x.shape, x.dtype), (leaves, self.span(0, 0)))
        arguments = jax.tree.flatten((*shared, _shape((rows,), np.uint32), state))
        where = self._mesh or platform.device()
        self._program = _compile(structure, tiling, where, tuple(arguments[0]), arguments[1], _mode())

    def span(self, start: int, count: int) -> Span:
        epoch, low = divmod(start, 2**32)
        return Span(self._key, *(np.array(x, np.uint32) for x in (epoch, low, count, self._chains)))

    def wait_until_compiled(self) -> None:
        self._program.result()

    def advance(self, state: ChainState, start: int, count: int) -> tuple[ChainState, int]:
        """The chains `count` steps on, and the steps taken: fewer if the method has finished."""
        program = self._program.result()
        span = jax.tree.map(lambda leaf: self._place(leaf, _SHARED), self.span(start, count))
        rows = self._padded // self._threads

        def prepare(first: int) -> Any:
            chain = np.arange(first, first + rows, dtype=np.uint32)
            inside = first + rows <= self._chains
            index = slice(first, first + rows) if inside else np.minimum(chain, self._chains - 1)
            share = (chain, jax.tree.map(lambda leaf: leaf[index], state))
            return jax.tree.map(lambda leaf: self._place(leaf, _SHARDED), share)

        def run(first: int) -> Any:
            return self._fetch(program(self._inputs, span, *prepare(first)))

        if self._threads == 1:
            shares = [run(0)]
        else:
            shares = list(_workers().map(_in_this_mode(run), range(0, self._padded, rows)))
        moved, taken = jax.tree.map(lambda *x: np.concatenate(x)[: self._chains], *shares)
        return moved, int(taken[0])

    def _place(self, leaf: Any, spec: PartitionSpec) -> Any:
        if self._mesh is None:
            return jax.device_put(leaf, platform.device()) if isinstance(leaf, jax.Array) else leaf
        sharding = NamedSharding(self._mesh, spec)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    def _fetch(self, tree: Tree) -> Tree:
        if jax.process_count() > 1:
            return multihost_utils.process_allgather(tree, tiled=True)
        return jax.device_get(tree)


def _shape(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.ShapeDtypeStruct(shape, dtype)


def _mode() -> tuple[Any, ...]:
    """The global settings that change what a program traces to."""
    config = jax.config
    return config.jax_enable_x64, config.jax_threefry_partitionable


def _in_this_mode(function: Callable[[int], Any]) -> Callable[[int], Any]:
    """`function` under the caller's settings, which JAX keeps for each thread."""
    x64, device = jax.config.jax_enable_x64, platform.device()

    def call(argument: int) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(argument)

    return call


@functools.cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(platform.cores(), 2), thread_name_prefix="adamc")


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _compile(
    structure: Any, tiling: Tiling, where: Any, shapes: Any, shape_structure: Any, mode: Any
) -> Any:
    """A future for the compiled loop. `structure` holds what the user's functions traced to."""

    def advance(leaves: list[Any], span: Span, chain: Any, state: ChainState) -> Any:
        return scan.advance(structure.unflatten(leaves), tiling, span, chain, state)

    function, placed = advance, {}
    if isinstance(where, Mesh):
        specs = (_SHARED, _SHARED, _SHARDED, _SHARDED)
        function = jax.shard_map(
            advance, mesh=where, in_specs=specs, out_specs=_SHARDED, check_vma=False
        )
        placed = {"in_shardings": tuple(NamedSharding(where, spec) for spec in specs)}
    jitted = jax.jit(function, compiler_options=platform.compiler_options(), **placed)
    lowered = jitted.lower(*shape_structure.unflatten(shapes))
    return _workers().submit(_in_this_mode(lambda _: lowered.compile()), 0)
