"""Array namespaces, by which one formula serves both NumPy and a compiled program.

Each has its library's own functions, and the few operations whose fast forms differ. Points are the
columns of an array. An operation named `with_…` may overwrite its first argument.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from scipy.special import ndtri

from .. import arrays
from ..arrays import Tree
from . import floats, fusion, platform, sums

CACHED_TERMS = 2**19
"""Numbers in a table of components by points that a CPU keeps in cache."""
GATHERED_COLUMNS = 64
"""A compiled loop over a subset of the columns takes this many at a time."""


class Padded(NamedTuple):
    """A sequence in a compiled program, whose length is known only when that runs."""

    length: Any
    item: Callable[[Any], Any]
    most: int | None = None
    """If given, loops take this many turns and discard the surplus. An accelerator waits for the
    host at each turn of a loop whose length it does not know."""


def fold(step: Callable[[Any, Any], Any], start: Any, items: Any, reverse: bool = False) -> Any:
    """`functools.reduce` over a tuple or a `Padded`."""
    if not isinstance(items, Padded):
        return functools.reduce(step, items[::-1] if reverse else items, start)

    def turn(index: Any, carry: Any) -> Any:
        new = step(carry, items.item(items.length - 1 - index if reverse else index))
        return new if items.most is None else arrays.select(index < items.length, new, carry)

    turns = items.length if items.most is None else np.int32(items.most)
    return lax.fori_loop(np.int32(0), turns, turn, start)


class _Namespace:
    library: Any

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(self.library, name))


class _NumPy(_Namespace):
    library, index = np, np.intp
    normal_quantile = tail_quantile = ndtri

    def once(self, compute: Callable[[], Any], opaque: Any) -> Any:
        return compute()

    def iota(self, dtype: Any, count: int) -> Any:
        return np.arange(count, dtype=dtype)

    def squares(self, z: Any) -> Any:
        """Each column's squared length."""
        return np.einsum("...ij,...ij->...j", z, z)

    def log_sum(self, logs: Any, axis: int = 0) -> Any:
        """SciPy's `logsumexp`, whose checks cost ten times the sum at our sizes."""
        if logs.shape[axis] == 1:
            return logs.squeeze(axis).copy()
        peak = np.maximum(logs.max(axis, keepdims=True), np.finfo(logs.dtype).min)
        return np.log(np.exp(logs - peak).sum(axis)) + peak.squeeze(axis)

    def log_sum_over(self, logs_of: Callable[[Any], Any], items: Any, like: Any) -> Any:
        """`log_sum` of each item's logs, which are shaped `like` an array."""
        return self.log_sum(np.array([logs_of(item) for item in items]))

    def count_below(self, ends: Any, values: Any) -> Any:
        """How many of the sorted `ends` are at most each value."""
        if len(ends) > 16:
            return np.searchsorted(ends, values, "right")
        return (ends[:, None] <= values).sum(0)

    def look_up(self, table: Any, index: Any, axis: int = 0) -> Any:
        """At indices that are in range."""
        return table.take(index, axis)

    def sequence(self, length: Any, item: Callable[[Any], Any], most: int | None) -> Any:
        return tuple(map(item, range(length)))

    def row_groups(self, chosen: Any, most: int | None) -> Any:
        """A sequence of indices for `rows`, which together cover the `chosen` ones."""
        return (np.flatnonzero(chosen),) if chosen.any() else ()

    def rows(self, array: Any, index: Any) -> Any:
        """`index` is one row, or one of `row_groups`."""
        return array[index]

    def with_rows(self, array: Any, index: Any, new: Any) -> Any:
        array[index] = new
        return array

    def with_columns(self, old: Tree, chosen: Any, compute: Callable[[Any], Tree], of: Any) -> Tree:
        """`compute(of)` in the `chosen` columns, and `old` in the others. It is computed for those
        columns alone."""
        if len(index := np.flatnonzero(chosen)):
            new = compute(of.take(index, -1))
            for array, part in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
                array[..., index] = part
        return old

    def in_pieces(self, compute: Callable[[Any], Any], z: Any, terms: int) -> Any:
        """`compute(z)`, a number for each column that takes so many `terms` to find."""
        pieces = np.array_split(z, z.shape[1] * terms // CACHED_TERMS + 1, 1)
        return np.concatenate([compute(piece) for piece in pieces])


class _Jax(_Namespace):
    library, index = jnp, np.int32
    once, iota = staticmethod(fusion.once), staticmethod(lax.iota)
    matmul = staticmethod(sums.times_columns)
    tail_quantile = staticmethod(special.ndtri)
    """Slower than `normal_quantile`, but right for a chance below the spacing of uniforms."""

    def normal_quantile(self, uniform: Any) -> Any:
        is_faster = uniform.dtype == np.float64 and platform.on_cpu()
        return math.sqrt(2) * (floats.erf_inv if is_faster else lax.erf_inv)(2 * uniform - 1)

    def squares(self, z: Any) -> Any:
        return sums.total(z * z)

    def log_sum(self, logs: Any) -> Any:
        peak = jnp.maximum(logs.max(0), jnp.finfo(logs.dtype).min)
        return jnp.log(sums.total(jnp.exp(logs - peak[None]))) + peak

    def log_sum_over(self, logs_of: Callable[[Any], Any], items: Any, like: Any) -> Any:
        if not isinstance(items, Padded):
            return functools.reduce(jnp.logaddexp, map(logs_of, items))
        nothing = jnp.full_like(like, -jnp.inf)
        return fold(lambda total, item: jnp.logaddexp(total, logs_of(item)), nothing, items)

    def count_below(self, ends: Any, values: Any) -> Any:
        return sums.total((ends[:, None] <= values[None]).astype(np.int32))

    def look_up(self, table: Any, index: Any, axis: int = 0) -> Any:
        entries = table.at[(slice(None),) * axis + (index,)]
        return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def sequence(self, length: Any, item: Callable[[Any], Any], most: int | None) -> Any:
        return Padded(length, item, most)

    def row_groups(self, chosen: Any, most: int | None) -> Any:
        # One row at a time, so that the program does not depend on how many there are.
        index, count = _compacted(chosen)
        return Padded(count, lambda i: arrays.row(index, i)[None], most)

    def rows(self, array: Any, index: Any) -> Any:
        row = arrays.row(array, jnp.reshape(index, ()))
        return row[None] if jnp.ndim(index) else row

    def with_rows(self, array: Any, index: Any, new: Any) -> Any:
        return arrays.with_row(array, jnp.reshape(index, ()), new.reshape(array.shape[1:]))

    def with_columns(self, old: Tree, chosen: Any, compute: Callable[[Any], Tree], of: Any) -> Tree:
        size = GATHERED_COLUMNS
        if len(chosen) < 4 * size or len(chosen) % size or not platform.on_cpu():
            mask = lambda array: jnp.broadcast_to(chosen, array.shape)
            return jax.tree.map(lambda new, a: jnp.where(mask(a), new, a), compute(of), old)
        index, count = _compacted(chosen)

        def fill(old: Tree, some: Any) -> Tree:
            new = compute(of.at[:, some].get(mode="clip", wrap_negative_indices=False))
            manner: Any = {"mode": "drop", "wrap_negative_indices": False}
            return jax.tree.map(lambda a, part: a.at[..., some].set(part, **manner), old, new)

        blocks = functools.partial(arrays.row, index.reshape(-1, size))
        return fold(fill, old, Padded((count + size - 1) // size, blocks))

    def in_pieces(self, compute: Callable[[Any], Any], z: Any, terms: int) -> Any:
        room = CACHED_TERMS if platform.on_cpu() else platform.step_numbers()
        size = math.gcd(z.shape[1], arrays.power_below(room / terms))
        if z.shape[1] * terms <= room:
            return compute(z)
        return lax.map(compute, z.reshape(len(z), -1, size).swapaxes(0, 1)).ravel()


def _compacted(chosen: Any) -> tuple[Any, Any]:
    """The indices that are `chosen`, followed by ones out of range, and their number."""
    size, ranks = len(chosen), lax.cumsum(chosen.astype(np.int32))
    places = jnp.full(size, size, np.int32).at[jnp.where(chosen, ranks - 1, size)]
    index = places.set(lax.iota(np.int32, size), mode="drop", wrap_negative_indices=False)
    return index, ranks[-1]


NUMPY, JAX = _NumPy(), _Jax()


def namespace(array: Any) -> Any:
    return NUMPY if isinstance(array, np.ndarray | np.generic) else JAX
