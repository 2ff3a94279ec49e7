"""A task's estimate with nothing compiled but the user's function.

It takes `step`'s lines in turn: NumPy draws the points, a program weighs them, and NumPy adds them
to the sums. It has the interface of `placement.Runner`, and gives the same sums but for rounding.
"""

import collections
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .. import arrays
from ..arrays import Tree
from ..backend import blas, heap, platform
from ..inputs.blackbox import raise_pending
from ..results import moments
from ..results.moments import ChainState, Moments
from ..weights import Weights
from . import faults, scan
from .columnwise import Columnwise, blocks_for
from .compilation import in_background
from .scan import Tiling
from .step import Estimator, weigh

BLOCK_WIDTH, CALL_NUMBERS = 256, 2**17
"""The points that the function takes at a time, and the numbers that go in and out of one call."""
PART_NUMBERS = 2**18
"""In the points and weights of the chains that take a step together."""
MOST_THREADS = 8
"""More would only wait for Python's lock."""


class HostRunner:
    """Holds and advances the chains of a fixed proposal. Compilation starts at once."""

    donates = False

    def __init__(self, estimator: Estimator, key: Any, chains: int, one_chain: ChainState) -> None:
        self._key, self._chains = key, chains
        integrand, numbers = estimator.integrand, numbers_per_point(estimator)
        # A simulator gets one large call.
        width = (
            chains if integrand.calls_host else max(PART_NUMBERS // (numbers * estimator.batch), 1)
        )
        self.tiling = Tiling(-(-chains // -(-chains // width)), 1)
        points = self.tiling.width * estimator.batch
        self._blocks = blocks_for(integrand, points, BLOCK_WIDTH, CALL_NUMBERS / numbers)
        self._weigh = self._program(estimator, one_chain)

    def wait_until_compiled(self) -> None:
        self._weigh.wait()

    def bytes_needed(self) -> int:
        return self._weigh.memory()

    def load(self, estimator: Estimator, state: ChainState) -> None:
        """The estimator may differ from the first in its numbers."""
        heap.reuse_temporaries()
        self.estimator, self._state, first = estimator, state, arrays.take(state, 0)
        self._theta, self._weigh = first.theta, self._program(estimator, first)
        self._propose: Any = estimator.family.on_host(first.theta)

    def advance(self, start: int, count: int) -> None:
        """Take `count` steps. If the function fails, the chains stay where they were."""
        firsts = range(0, self._chains, self.tiling.width)
        parts = [slice(first, first + self.tiling.width) for first in firsts]
        sums = [arrays.take(self._state.moments, part) for part in parts]
        work = [(step, i) for step in range(start, start + count) for i in range(len(parts))]
        threads = 1 if self.estimator.integrand.calls_host else min(platform.cores(), MOST_THREADS)
        found = _in_order(lambda item: self._weights(item[0], parts[item[1]]), work, threads)
        a = np.ones(self.estimator.batch, arrays.real())
        # The digits must not depend on the number of cores. A simulator keeps its own threads.
        with blas.one_thread(threads > 1), np.errstate(all="ignore"):
            for (step, i), weights in zip(work, found, strict=True):
                sums[i] = moments.accumulate(sums[i], weights, a, step + 1)
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *sums)
        self._state = self._state._replace(moments=joined)

    def fetch(self) -> ChainState:
        return self._state

    def glimpse(self) -> Moments:
        return self._state.moments

    def _program(self, estimator: Estimator, chain: ChainState) -> Columnwise:
        real, dim = arrays.real(), estimator.family.point_shape(None).shape[0]
        columns = np.zeros((dim, 1), real), np.zeros(1, real), np.zeros(1, bool)
        shared = estimator.function_only(), chain.regression
        return Columnwise(_weigh, (), shared, (), columns, self._blocks)

    def _weights(self, step: int, part: slice) -> Weights:
        """(chains, outputs, batch)."""
        estimator, chain = self.estimator, np.arange(*part.indices(self._chains), dtype=np.uint32)
        family, span = estimator.family, scan.span_of(self._key, step, 1, self._chains)
        # With the chains in the steps' place, the points are on the last axis that counts.
        key = tuple(word[:, None] for word in scan.chain_keys(span, chain))
        with blas.one_thread(estimator.integrand.calls_host), np.errstate(all="ignore"):
            draws = estimator.noise.draw(family.needs, key, span.start + 0 * chain, estimator.batch)
            x, log_q = self._propose(
                jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(leaf.shape[1], -1), draws)
            )
            remote = family.is_remote(self._theta, x)
        weights, by_integrand = self._weigh((), (x, log_q, remote))
        if estimator.has_callbacks:
            raise_pending(estimator)
        if (bad := np.isnan(weights.value).any(0)).any():
            index = int(bad.argmax())
            point = arrays.as_real(x[:, index]), log_q[index], by_integrand[index]
            faults.raise_at(estimator, step, int(chain[index // estimator.batch]), None, *point)
        return Weights(*(w.reshape(len(w), len(chain), -1).swapaxes(0, 1) for w in weights))


def numbers_per_point(estimator: Estimator) -> int:
    """Its draws and its weights, by which the host's work goes."""
    return estimator.family.needs.uniforms + estimator.integrand.outputs


def _weigh(shared: tuple[Estimator, Any], given: Tree, columns: Any) -> Any:
    """Also which points were NaN before any control variates."""
    estimator, regression = shared
    samples = weigh(estimator, None, regression, *columns)[0]
    plain = samples.weights.value if samples.raw is None else samples.raw
    return samples.weights, (plain != plain).any(0)


def _in_order(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
    """`map`, with the next few items under way on other threads."""
    if threads == 1:
        yield from map(function, items)
        return
    pending: collections.deque[Any] = collections.deque()
    for item in items:
        pending.append(in_background(function, item))
        if len(pending) > threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
