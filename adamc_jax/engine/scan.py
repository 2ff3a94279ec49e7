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
from ..backend.fusion import once
from ..backend.lanes import vectorize
from ..noise import Draws
from ..noise.threefry import Words, threefry
from ..results.moments import ChainState
from .step import Estimator, record, step


class Tiling(NamedTuple):
    width: int
    """Chains in a block."""
    stretch: int
    """Steps in a stretch: a power of two. Stretches start at its multiples."""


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
) -> ChainState:
    """Advance the chains numbered `chain`, which fill whole blocks on the leading axis."""

    def advance_block(_: None, block: tuple[Array, ChainState]) -> tuple[None, Any]:
        chain, state = block
        # A block that only pads the layout takes no steps.
        count = jnp.where(chain[0] < span.chains, span.count, np.uint32(0))
        state = _advance_block(
            estimator, tiling, span._replace(count=count), chain, arrays.to_back(state)
        )
        return None, arrays.to_front(state)

    blocks = jax.tree.map(
        lambda leaf: leaf.reshape(len(leaf) // tiling.width, tiling.width, *leaf.shape[1:]),
        (chain, state),
    )
    _, moved = lax.scan(advance_block, None, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(len(chain), *leaf.shape[2:]), moved)


def _advance_block(
    estimator: Estimator, tiling: Tiling, span: Span, chain: Array, state: ChainState
) -> ChainState:
    key, stretch = chain_keys(span, chain), np.uint32(tiling.stretch)
    offsets = np.arange(tiling.stretch, dtype=np.uint32)

    def advance_stretch(carry: Any) -> Any:
        state, taken = carry
        first = span.start + taken
        length = jnp.minimum(stretch - first % stretch, span.count - taken)
        steps = first + offsets
        n = span.epoch.astype(arrays.real()) * 2.0**32 + steps.astype(arrays.real()) + 1
        draws = estimator.noise.draw(estimator.family.needs, key, steps, estimator.batch)
        state, samples = _run_steps(estimator, state, draws, n, length)
        live: Any = (offsets < length).astype(n.dtype)
        state = vectorize(lambda one, drawn: record(estimator, one, drawn, n, live), state, samples)
        return state, taken + length

    start: Any = state, np.uint32(0)
    return lax.while_loop(lambda carry: carry[1] < span.count, advance_stretch, start)[0]


def _run_steps(
    estimator: Estimator, state: ChainState, draws: Draws, n: Array, length: Array
) -> tuple[ChainState, Any]:
    """The first `length` of the steps numbered n. The others' samples are zero."""

    def one_step(theta: Any, memory: Any, draws: Draws, n: Array) -> Any:
        def one_chain(theta: Any, memory: Any, fit: Any, draws: Draws) -> Any:
            return step(estimator, theta, memory, fit, draws, n)[:3]

        return vectorize(one_chain, theta, memory, state.regression, draws)

    first = (state.theta, state.memory, arrays.take(draws, 0), n[0])
    if len(n) == 1:
        # Or each of the running sums would compute the weights again.
        theta, memory, samples = one_step(*first)
        samples = once(lambda: samples, length)
        return state._replace(theta=theta, memory=memory), arrays.take(samples, None)

    # Through jit, the step is traced once for both its shapes and the loop's body.
    traced_step = jax.jit(one_step)

    def body(i: Array, carry: Any) -> Any:
        theta, memory, stored = carry
        theta, memory, samples = traced_step(theta, memory, *arrays.row((draws, n), i))
        return theta, memory, arrays.with_row(stored, i, samples)

    shapes = traced_step.eval_shape(*first)[2]
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(n), *leaf.shape), leaf.dtype), shapes)
    theta, memory, samples = lax.fori_loop(np.uint32(0), length, body, (*first[:2], blank))
    return state._replace(theta=theta, memory=memory), samples
