"""One step of one chain. Every feature of the library goes through `step`."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from .. import arrays
from ..arrays import Tree
from ..backend.fusion import stored
from ..families.base import Family
from ..methods.base import Batch, Fixed, Method
from ..noise import Draws, Noise
from ..results import moments
from ..results.moments import ChainState
from ..tracing import functions_in
from ..weights import Drawn, Weights
from .controls import ControlVariates
from .integrand import Integrand
from .keys import with_keys, without_keys
from .rows import Row, Rows
from .weighting import Weighting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimator:
    """All that defines a chain, but for its start and its draws."""

    integrand: Integrand
    family: Family
    method: Method
    constraint: Tree
    noise: Noise
    weighting: Weighting
    controls: ControlVariates | None
    batch: int = dataclasses.field(metadata={"static": True})
    covariance: bool = dataclasses.field(metadata={"static": True})
    starts_differ: bool = dataclasses.field(default=False, metadata={"static": True})
    rows: Rows | None = None
    """If the chains belong to many problems. `integrand` is then the first's."""

    @property
    def is_fixed(self) -> bool:
        return type(self.method) is Fixed

    @property
    def shares_theta(self) -> bool:
        """Then it is held once for all the chains. A task's is large."""
        return self.is_fixed and not self.starts_differ

    def for_row(self, row: Row | None) -> "Estimator":
        if row is None:
            return self
        return dataclasses.replace(self, integrand=self.integrand.for_row(row), rows=None)

    @property
    def has_callbacks(self) -> bool:
        """That may raise, in any of the user's functions."""
        return any(function.program.may_raise for function in functions_in(self))

    def function_only(self) -> "Estimator":
        """The integrand and the control variates, so that one program serves every budget."""
        unused: Any = dict.fromkeys(
            ("family", "method", "noise", "weighting", "batch", "covariance")
        )
        return dataclasses.replace(self, **unused)


class Samples(NamedTuple):
    """What a step adds to the estimate, and to the control variates' fit."""

    weights: Weights
    terms: Any = None
    raw: Any = None
    forgiven: Any = None
    counts: Any = None
    """A factor in each sample's weight in the average, which the method fixed beforehand."""


def init(estimator: Estimator, theta: Tree, buckets: int) -> ChainState:
    integrand, controls = estimator.integrand, estimator.controls
    return ChainState(
        theta=theta,
        memory=without_keys(estimator.method.init(theta, integrand.followed)),
        regression=controls.init(theta, integrand.followed) if controls else (),
        moments=moments.empty(
            integrand.outputs,
            buckets,
            covariance=estimator.covariance,
            adapts=not estimator.is_fixed,
            forgives=estimator.family.marks_points,
        ),
    )


def step(
    estimator: Estimator, theta: Tree, memory: Tree, regression: Any, draws: Draws, n: Array
) -> tuple[Tree, Tree, Samples, Batch]:
    """The paper's four lines, for step n = 1, 2, ...."""
    family, method = estimator.family, estimator.method

    # 1. X ~ f_theta
    x, log_q, *_ = drawn = family.draw(theta, draws)

    # 2. w = phi(X) f(X) / f_theta(X). The estimate is the running mean of w: see `record`.
    samples, followed, margin = weigh(estimator, theta, regression, drawn)
    batch = Batch(n, x, log_q, followed, family, estimator.constraint, margin)
    if (counts := method._counts(memory)) is not None:
        samples = samples._replace(counts=jax.numpy.full((1, log_q.size), counts))

    # 3. g = (grad A(theta) - T(X)) w², where the score is T(X) - grad A(theta)
    gradient, memory = None, with_keys(memory)
    if method.uses_gradient:
        w_squared, memory = method.emphasis(memory, batch)
        gradient = family.score(theta, x, -stored(w_squared))

    # 4. theta <- project(theta - C / sqrt(n) g)
    theta, memory = method.update(theta, gradient, memory, batch)
    return theta, without_keys(memory), samples, batch


def record(
    estimator: Estimator, state: ChainState, samples: Samples, n: Array, live: Array
) -> ChainState:
    """Add several steps' samples, stacked on the leading axis, to a chain's running sums."""
    flat = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).reshape(leaf.shape[1], -1), samples)
    a = (estimator.weighting(n) * live).repeat(estimator.batch)
    a = a if flat.counts is None else a * flat.counts[0]
    stretch_number = n[0] // len(n)
    sums = moments.accumulate(state.moments, flat.weights, a, stretch_number, flat.forgiven)
    state = state._replace(moments=sums)
    if estimator.controls and estimator.controls.learning:
        counted = live.repeat(estimator.batch)
        fit = estimator.controls.refit(state.regression, flat.terms, flat.raw, counted)
        state = state._replace(regression=fit)
    return state


def weigh(
    estimator: Estimator, theta: Tree, fit: Any, drawn: Drawn
) -> tuple[Samples, Weights, Any]:
    """The samples for the estimate, the weights that the proposal adapts to, and any margins."""
    controls, integrand = estimator.controls, estimator.integrand
    (weights, seen, forgiven), leading = integrand.weigh(drawn), slice(integrand.followed)
    if controls is None:
        return Samples(weights, forgiven=forgiven), arrays.take(weights, leading), seen.margin
    terms = controls.terms(integrand, estimator.family, theta, drawn.x, drawn.log_q)
    counted = controls.subtract(weights, terms, fit, len(terms))
    followed = controls.subtract(weights, terms, fit, controls.means.size)
    samples = Samples(counted, terms, weights.linear()[leading], forgiven)
    return samples, arrays.take(followed, leading), seen.margin
