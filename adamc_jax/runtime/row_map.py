"""A compiled function of each problem, in blocks that fit, on all cores, devices and hosts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .. import arrays
from ..arrays import Tree
from ..backend import platform
from ..backend.blocked_vmap import map_blocks
from . import hosts
from .compilation import Compiled
from .threads import Queue


def map_rows(
    function: Callable[..., Tree],
    static: tuple[Any, ...],
    shared: Tree,
    rows: Tree,
    width: int,
    show: Callable[[int], None],
) -> Tree:
    """`function(*static, shared, row)` for each, `width` at a time. `show` gets the rows done."""
    count, inputs = len(jax.tree.leaves(rows)[0]), (shared, rows)
    if arrays.is_staged(inputs):
        return map_blocks(functools.partial(_block, function, static, shared), rows, count, width)
    local = [x for x in platform.devices() if x.process_index == platform.device().process_index]
    mesh = Mesh(np.array(local), ("chains",)) if len(local) > 1 else None
    size, share = width * len(local), -(-count // hosts.count())
    firsts = range(hosts.index() * share, (hosts.index() + 1) * share, size)

    def block(first: int) -> Tree:
        return arrays.take(rows, np.minimum(np.arange(first, first + size), count - 1))

    program = Compiled(_block, (function, static), shared, block(0), mesh=mesh, use="cheap")
    program.wait()
    with Queue(platform.cores() if platform.on_cpu() and mesh is None else 1) as queue:
        parts = []
        for first in firsts:
            parts.append(queue.submit(lambda at: jax.device_get(program(shared, block(at))), first))
            show(min((first - firsts.start) * hosts.count(), count))

    def joined(*leaves: Any) -> Any:
        return np.concatenate(hosts.from_each(np.concatenate(leaves)[:share]))[:count]

    return jax.tree.map(joined, *(part.result() for part in parts))


def _block(
    function: Callable[..., Tree], static: tuple[Any, ...], shared: Tree, rows: Tree
) -> Tree:
    return jax.vmap(functools.partial(function, *static, shared))(rows)
