"""The compiled loop: blocks of chains, advanced in stretches of steps.

A block is as many chains as stay in cache, side by side on the last axis. For each stretch the
noise is drawn ahead and the samples are summed afterwards, so the inner loop holds only the work
that must be sequential.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays
from ..arrays import Tree
from ..backend.fusion import once
from ..backend.lanes import vectorize
from ..noise import Draws
from ..noise.threefry import Words, threefry
from ..results.moments import ChainState
from .rows import Row
from .step import Estimator, record, step


class Tiling(NamedTuple):
    width: int
    """Chains in a block."""
    stretch: int
    """Steps in a stretch: a power of two. Stretches start at its multiples."""
    group: int = 1
    """Steps that share one theta, and are taken as one batch. It divides `stretch`."""
    whole: bool = False
    """Whether to run all of a stretch and discard what lies outside the span. XLA's GPU back end
    waits for the host at each turn of a loop whose length it does not know."""
    stretches: int | None = None
    """How many the span touches, if that is known before it runs."""

    @property
    def overruns(self) -> bool:
        """Whether steps outside the span may be computed."""
        return self.group > 1 or (self.whole and self.stretch > 1)

    def knowing(self, start: int, count: int) -> "Tiling":
        """For one span, which is then part of the program."""
        touched = -(-(start % self.stretch + count) // self.stretch)
        return self._replace(stretches=touched if count else 0)


class Span(NamedTuple):
    """`count` steps from step epoch * 2**32 + start, all in one epoch, for `chains` chains."""

    key: Any
    epoch: Any
    start: Any
    count: Any
    chains: Any


def span_of(key: Any, start: int, count: int, chains: int) -> Span:
    epoch, low = divmod(start, 2**32)
    return Span(key, *(np.array(x, np.uint32) for x in (epoch, low, count, chains)))


def chain_keys(span: Span, chain: Any) -> Words:
    return threefry((span.key[:1], span.key[1:]), (chain, span.epoch[None]))


def by_blocks(advance: Callable[[Tree], Tree], rows: Tree, width: int) -> Tree:
    """Apply `advance` to each `width` rows, in place."""

    def one(index: Array, rows: Tree) -> Tree:
        return arrays.with_row(rows, index, advance(arrays.row(rows, index)))

    if (length := len(jax.tree.leaves(rows)[0])) == width:
        return advance(rows)
    blocks = jax.tree.map(lambda leaf: leaf.reshape(length // width, width, *leaf.shape[1:]), rows)
    blocks = lax.fori_loop(0, length // width, one, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(length, *leaf.shape[2:]), blocks)


def apart(estimator: Estimator, state: ChainState) -> tuple[Tree, ChainState]:
    """The theta that all the chains share, if they do, and what is each chain's own."""
    if estimator.shares_theta:
        return arrays.take(state.theta, 0), state._replace(theta=None)
    return None, state


def advance_block(
    estimator: Estimator, tiling: Tiling, span: Span, fixed: Tree, chain: Array, state: ChainState
) -> ChainState:
    """Advance the chains numbered `chain`, which are on the leading axis. See `apart`."""
    key, stretch = chain_keys(span, chain), np.uint32(tiling.stretch)
    row, is_running = estimator.rows.of(chain) if estimator.rows else (None, None)
    offsets, lead = np.arange(tiling.stretch, dtype=np.uint32), span.start % stretch

    lanes = arrays.to_back(row)

    def advance_stretch(index: Array, state: ChainState) -> ChainState:
        passed = index * stretch
        low = jnp.where(index == 0, lead, np.uint32(0))
        high = jnp.minimum(lead + span.count - passed, stretch)
        steps = span.start - lead + passed + offsets
        n = span.epoch.astype(arrays.real()) * 2.0**32 + steps.astype(arrays.real()) + 1
        draws = estimator.noise.draw(estimator.family.needs, key, steps, estimator.batch)
        state, samples = _run_groups(estimator, tiling, (fixed, lanes), state, draws, n, low, high)
        live: Any = (low <= offsets) & (offsets < high)
        if tiling.overruns:
            kept = live.repeat(estimator.batch).reshape(tiling.stretch // tiling.group, 1, -1, 1)
            samples = jax.tree.map(lambda leaf: jnp.where(kept, leaf, leaf.dtype.type(0)), samples)
        live = live.astype(n.dtype)
        return vectorize(lambda one, drawn: record(estimator, one, drawn, n, live), state, samples)

    touched: Any = np.uint32(tiling.stretches or 0)
    if tiling.stretches is None:
        # A block that only pads the layout takes no steps.
        has_work = (span.count > 0) & (chain[0] < span.chains)
        has_work = has_work if is_running is None else has_work & is_running.any()
        touched = (lead + span.count + stretch - np.uint32(1)) // stretch * has_work
    moved = lax.fori_loop(np.uint32(0), touched, advance_stretch, arrays.to_back(state))
    if is_running is not None:
        moved = arrays.select(is_running, moved, arrays.to_back(state))
    return arrays.to_front(moved)


def _run_groups(
    estimator: Estimator,
    tiling: Tiling,
    given: tuple[Tree, Row | None],
    state: ChainState,
    draws: Draws,
    n: Array,
    low: Array,
    high: Array,
) -> tuple[ChainState, Any]:
    """The groups of one stretch that hold its steps from `low` to `high`.

    Theta moves when a group ends. So one that a span cuts short is simply drawn again by the next.
    `given` has the theta that the chains share, if they do, and each one's row, if they have any.
    """
    fixed, rows = given
    size, groups = np.uint32(tiling.group), tiling.stretch // tiling.group
    draws, n = jax.tree.map(lambda leaf: _grouped(leaf, groups), draws), n[:: tiling.group]

    def one_step(theta: Any, memory: Any, draws: Draws, n: Array) -> Any:
        def one_chain(theta: Any, memory: Any, fit: Any, draws: Draws, row: Row | None) -> Any:
            own = estimator.for_row(row)
            if estimator.shares_theta:
                return None, *step(own, fixed, memory, fit, draws, n)[1:3]
            return step(own, theta, memory, fit, draws, n)[:3]

        return vectorize(one_chain, theta, memory, state.regression, draws, rows)

    def kept(index: Any, new: Any, old: Any) -> Any:
        ends_inside = (low // size <= index) & (index < high // size)
        return arrays.select(ends_inside, new, old) if tiling.overruns else new

    start = state.theta, state.memory
    first = (*start, arrays.take(draws, 0), n[0])
    if groups == 1:
        theta, memory, samples = one_step(*first)
        # Or each of the running sums would compute the weights again.
        samples = arrays.take(once(lambda: samples, high), None)
        theta, memory = kept(np.uint32(0), (theta, memory), start)
        return state._replace(theta=theta, memory=memory), samples

    # Through jit, the step is traced once for both its shapes and the loop's body.
    traced_step = jax.jit(one_step)

    def body(index: Array, carry: Any) -> Any:
        old, stored = carry
        theta, memory, samples = traced_step(*old, *arrays.row((draws, n), index))
        return kept(index, (theta, memory), old), arrays.with_row(stored, index, samples)

    shapes = traced_step.eval_shape(*first)[2]
    blank = jax.tree.map(lambda leaf: jnp.zeros((groups, *leaf.shape), leaf.dtype), shapes)
    begin, end = np.uint32(0), np.uint32(groups)
    ends: Any = (begin, end) if tiling.whole else (low // size, (high + size - 1) // size)
    (theta, memory), samples = lax.fori_loop(ends[0], ends[1], body, (start, blank))
    return state._replace(theta=theta, memory=memory), samples


def _grouped(draws: Array, groups: int) -> Array:
    """From (steps, count, batch, chains), with each group's steps joined into one batch."""
    _, count, batch, chains = draws.shape
    by_group = draws.reshape(groups, -1, count, batch, chains).swapaxes(1, 2)
    return by_group.reshape(groups, count, -1, chains)
