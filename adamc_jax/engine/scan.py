"""The compiled loop: blocks of chains, advanced in stretches of steps.

A block is as many chains as stay in cache, side by side on the last axis. For each stretch the
noise is drawn ahead and the samples are summed afterwards, so the inner loop holds only the work
that must be sequential.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays
from ..backend.lanes import vectorize
from ..methods.base import Batch
from ..noise import Draws
from ..noise.threefry import Words, threefry
from ..results.moments import ChainState
from ..weights import Weights
from .step import Estimator, record, step


class Tiling(NamedTuple):
    width: int
    """Chains in a block."""
    stretch: int
    """Steps in a stretch: a power of two. Stretches start at its multiples."""
    watched: bool = False
    """Whether to return the last step's batch. Each step is then a stretch."""


class Span(NamedTuple):
    """`count` steps from step epoch * 2**32 + start, all in one epoch, for `chains` chains."""

    key: Any
    epoch: Any
    start: Any
    count: Any
    chains: Any


def chain_keys(span: Span, chain: Any) -> Words:
    return threefry((span.key[:1], span.key[1:]), (chain, span.epoch[None]))


def advance(
    estimator: Estimator, tiling: Tiling, span: Span, chain: Array, state: ChainState
) -> tuple[ChainState, Array, Batch | None]:
    """Advance the chains numbered `chain`, which fill whole blocks on the leading axis.

    Also returns the steps that each took: fewer than asked if its method has finished. The last
    output is the last batch, if the tiling is watched.
    """

    def advance_block(_: None, block: tuple[Array, ChainState]) -> tuple[None, Any]:
        chain, state = block
        # A block that only pads the layout takes no steps.
        count = jnp.where(chain[0] < span.chains, span.count, np.uint32(0))
        state, taken, batch = _advance_block(
            estimator, tiling, span._replace(count=count), chain, arrays.to_back(state)
        )
        return None, arrays.to_front((state, jnp.broadcast_to(taken, chain.shape), batch))

    blocks = jax.tree.map(
        lambda leaf: leaf.reshape(len(leaf) // tiling.width, tiling.width, *leaf.shape[1:]),
        (chain, state),
    )
    _, moved = lax.scan(advance_block, None, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(len(chain), *leaf.shape[2:]), moved)


def _advance_block(
    estimator: Estimator, tiling: Tiling, span: Span, chain: Array, state: ChainState
) -> tuple[ChainState, Array, Batch | None]:
    key, stretch = chain_keys(span, chain), np.uint32(tiling.stretch)
    offsets = np.arange(tiling.stretch, dtype=np.uint32)

    def unfinished(carry: Any) -> Array:
        state, taken, _ = carry
        return (taken < span.count) & ~jnp.all(estimator.method.finished(state.memory))

    def advance_stretch(carry: Any) -> Any:
        state, taken, _ = carry
        first = span.start + taken
        length = jnp.minimum(stretch - first % stretch, span.count - taken)
        steps = first + offsets
        n = span.epoch.astype(arrays.real()) * 2.0**32 + steps.astype(arrays.real()) + 1
        draws = estimator.noise.draw(estimator.family.needs, key, steps, estimator.batch)
        state, samples, batch = _run_steps(estimator, state, draws, n, length)
        live: Any = (offsets < length).astype(n.dtype)
        state = vectorize(lambda one, drawn: record(estimator, one, drawn, n, live), state, samples)
        return state, taken + length, batch if tiling.watched else None

    batch = None
    if tiling.watched:
        blank = blank_batch(estimator, arrays.take(state.theta, np.s_[..., 0]))
        batch = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, tiling.width), leaf.dtype), blank)
    start: Any = state, np.uint32(0), batch
    return lax.while_loop(unfinished, advance_stretch, start)


def blank_batch(estimator: Estimator, theta: Any) -> Batch:
    """Zeros shaped like a batch's arrays."""
    size, real = estimator.batch, arrays.real()
    number: Any = np.zeros((), real)
    point = estimator.family.point_shape(theta)
    x = jax.tree.map(lambda leaf: np.zeros((*leaf.shape, size), leaf.dtype), point)
    outputs: Any = np.zeros((estimator.integrand.followed, size), real)
    return Batch(number, x, outputs[0], Weights(outputs, outputs), outputs)


def _run_steps(
    estimator: Estimator, state: ChainState, draws: Draws, n: Array, length: Array
) -> tuple[ChainState, Any, Batch | None]:
    """The first `length` of the steps numbered n. The others' samples are zero."""
    alone = len(n) == 1

    def one_step(theta: Any, memory: Any, draws: Draws, n: Array) -> Any:
        def one_chain(theta: Any, memory: Any, fit: Any, draws: Draws) -> Any:
            theta, memory, samples, batch = step(estimator, theta, memory, fit, draws, n)
            return theta, memory, samples, Batch(*batch[:5]) if alone else None

        return vectorize(one_chain, theta, memory, state.regression, draws)

    first = (state.theta, state.memory, arrays.take(draws, 0), n[0])
    if alone:
        theta, memory, samples, batch = one_step(*first)
        return state._replace(theta=theta, memory=memory), arrays.take(samples, None), batch

    # Through jit, the step is traced once for both its shapes and the loop's body.
    traced_step = jax.jit(one_step)

    def body(i: Array, carry: Any) -> Any:
        theta, memory, stored = carry
        theta, memory, samples, _ = traced_step(theta, memory, *arrays.row((draws, n), i))
        return theta, memory, arrays.with_row(stored, i, samples)

    shapes = traced_step.eval_shape(*first)[2]
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(n), *leaf.shape), leaf.dtype), shapes)
    theta, memory, samples = lax.fori_loop(np.uint32(0), length, body, (*first[:2], blank))
    return state._replace(theta=theta, memory=memory), samples, None
