"""`init` and `step`, for a loop of your own. They wrap the step that `run` uses."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .. import arrays
from ..arrays import Tree
from ..backend.settings import with_usual_settings
from ..engine import step as engine
from ..engine.integrand import Kind
from ..engine.keys import with_own_keys
from ..families.base import Family
from ..methods import Method
from ..noise import root_key, single_batch
from ..results.moments import ChainState
from ..results.pooling import Sampling, Summary, summarise
from ..results.records import in_units
from .run import build_estimator
from .starts import read_start


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """One chain. It is a pytree, so it passes through jit, vmap and scan."""

    _estimator: engine.Estimator
    _chain: ChainState
    _count: Any
    """The steps taken, as the high and low words of a 64-bit number."""

    @property
    def theta(self) -> Tree:
        return self._chain.theta

    @property
    def steps(self) -> Any:
        """The steps taken, as a float."""
        high, low = (self._count[..., i].astype(arrays.real()) for i in range(2))
        return high * 2.0**32 + low

    @property
    def value(self) -> Tree:
        """The estimate so far. It is NaN once the function has returned NaN or infinity."""
        flat = self._summary()
        return self._estimator.integrand.layout.restore(in_units(flat.value, flat.exponent))

    @property
    def stderr(self) -> Tree:
        flat, layout = self._summary(), self._estimator.integrand.layout
        return layout.restore(in_units(flat.stderr, flat.exponent), jnp.hypot)

    def _summary(self) -> Summary:
        if self._count.ndim > 1:
            return jax.vmap(State._summary)(self)
        samples = self.steps * self._estimator.batch
        return summarise(arrays.take(self._chain.moments, None), samples, Sampling(True), False)


class Info(NamedTuple):
    """What a step drew, with the batch on the leading axis."""

    x: Tree
    weight: Tree
    """phi(x) f(x) / f_theta(x)."""
    log_q: Any
    """log f_theta(x)."""


@with_usual_settings
def init(
    phi: Callable[..., Any],
    log_density: Callable[..., Any],
    family: Family,
    *,
    batch: int = 1,
    method: Method | None = None,
    constraint: Tree = None,
    theta0: Tree = None,
    args: Sequence[Any] = (),
    log: bool = False,
    weights: str | None = None,
) -> State:
    """One chain before its first step. The arguments are those of `run`."""
    start, kind = read_start(family, theta0, constraint), "log" if log else "value"
    estimator = build_estimator(
        phi, log_density, start, batch, method, cast(Kind, kind), weights, 0, {"args": args}
    )
    return State(estimator, engine.init(estimator, start.theta, 1), np.zeros(2, np.uint32))


@with_usual_settings
def step(state: State, key: Any) -> tuple[State, Info]:
    """One step, on draws from `key`, which must be new each time. It is pure."""
    return _step(state, root_key(key))


@jax.jit
def _step(state: State, key: Any) -> tuple[State, Info]:
    estimator, chain, n = state._estimator, state._chain, state.steps + 1
    memory = with_own_keys(chain.memory, ~key, np.zeros(1, np.uint32))
    chain = chain._replace(memory=memory)
    draws = single_batch(estimator.family.needs, key, estimator.batch)
    theta, memory, samples, batch = engine.step(estimator, *chain[:3], draws, n)
    chain = chain._replace(theta=theta, memory=memory)
    chain = engine.record(
        estimator, chain, arrays.take(samples, None), n[None], jnp.ones(1, n.dtype)
    )
    low = state._count[1] + np.uint32(1)
    count = jnp.stack([state._count[0] + (low == 0).astype(np.uint32), low])
    weight = estimator.integrand.layout.restore(samples.weights.linear().T)
    return State(estimator, chain, count), Info(arrays.to_front(batch.x), weight, batch.log_q)
