"""What the hosts of one job tell each other. All of them must make the same calls, in order."""

import functools
import json
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..arrays import Tree
from ..backend import platform

PIECE_BYTES = 2**24
"""The most that a device holds of what passes between hosts."""


def count() -> int:
    return len(_messengers())


def index() -> int:
    return _messengers().index(platform.device())


def is_first() -> bool:
    return index() == 0


def agreed(*values: float) -> list[float]:
    """The largest of each value over all hosts, so that they all decide alike."""
    if count() == 1:
        return list(values)
    return _exchange(np.array(values, float).view(np.uint8)).view(float).max(0).tolist()


def from_each(own: np.ndarray) -> list[np.ndarray]:
    """Every host's array. They may differ in the length of their first axis."""
    if count() == 1:
        return [own]
    rows = _exchange(np.array([len(own)], np.int64).view(np.uint8)).view(np.int64)[:, 0]
    row_bytes = own.itemsize * int(np.prod(own.shape[1:]))
    sent = np.zeros(rows.max() * row_bytes, np.uint8)
    sent[: own.nbytes] = np.ravel(own).view(np.uint8)
    return [
        received[: length * row_bytes].view(own.dtype).reshape(length, *own.shape[1:])
        for received, length in zip(_exchange(sent), rows, strict=True)
    ]


def json_from_each(value: Any) -> list[Any]:
    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    return [json.loads(each.tobytes()) for each in from_each(text)]


def from_first(tree: Tree) -> Tree:
    """Hosts with different processors may round a search differently, but must share a proposal."""
    if count() == 1:
        return tree
    return jax.tree.map(lambda leaf: from_each(np.asarray(leaf)[None])[0][0], tree)


def _messengers() -> tuple[Any, ...]:
    """Each host's first device."""
    firsts = {each.process_index: each for each in reversed(platform.devices())}
    return tuple(firsts[index] for index in sorted(firsts))


def _exchange(sent: np.ndarray) -> np.ndarray:
    """Equally many bytes from each host, as rows. Pieces come in few sizes, since each compiles."""
    spread, gather = _all_gather(_messengers())
    size = 2 ** min((PIECE_BYTES // count()).bit_length() - 1, max(len(sent) - 1, 255).bit_length())
    received = np.empty((count(), len(sent)), np.uint8)
    for first in range(0, len(sent), size):
        piece = sent[first : first + size]
        local = jax.device_put(np.pad(piece, (0, size - len(piece)))[None], platform.device())
        whole = gather(jax.make_array_from_single_device_arrays((count(), size), spread, [local]))
        received[:, first : first + size] = jax.device_get(whole.addressable_data(0))[
            :, : len(piece)
        ]
    return received


@functools.cache
def _all_gather(devices: tuple[Any, ...]) -> tuple[NamedSharding, Any]:
    mesh = Mesh(np.array(devices), ("hosts",))
    spread, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["hosts"], []))
    return spread, jax.jit(lambda pieces: pieces, out_shardings=whole)
