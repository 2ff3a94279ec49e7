"""The default method: a natural-gradient step on log E|w|**alpha, with no step size to tune."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays, checks
from ..arrays import Tree
from .base import Batch, Method, running_level

GAIN = 1.5
"""A sample's step is GAIN / (clock + delay)."""
CAP = 5.0
"""At first no sample counts for more than this many. The cap then grows, so its bias vanishes."""
RADIUS = 0.6
"""The longest step in the Fisher metric. Below sqrt(1/2), a precision matrix stays positive."""


class Memory(NamedTuple):
    log_level: Any
    """Each output's running log mean of |w|**alpha."""
    coverage: Any
    """The total weight in the running means, which starts at 0 and tends to 1."""
    baseline: Any
    """The running mean of the capped ratios."""
    clock: Any
    """How many samples' worth of information theta holds."""
    information: Any
    """The same for the last batch."""
    delay: Any
    scatter: Any
    """The squared length that `trend` would have from noise alone."""
    trend: Tree
    """The recent steps, summed with a fading memory, as gradients and as changes of theta."""
    overshoot: Tree
    """How far outside the constraint the steps have pushed: a Lagrange multiplier."""


class NaturalGradient(Method):
    """Minimises the same convex objective as the paper, whatever the integrand's scale.

    Each step moves the mean of the statistic towards its |w|**alpha-weighted mean. Steps shrink as
    1 / n, but hold their size while theta is still travelling in one direction. With several
    outputs, each counts relative to its own size. `alpha` is the order of the Rényi objective.
    """

    default_weights = "ramp"
    samples_per_move = 16

    def __init__(self, *, alpha: float = 2.0) -> None:
        self.alpha = checks.number("alpha", alpha, low=1, inclusive=True)

    def init(self, theta: Tree, outputs: int) -> Memory:
        zero, still = np.zeros((), arrays.real()), arrays.zeros_like(theta)
        # Noise in each idle parameter multiplies the variance, so many of them need short steps.
        delay = arrays.as_real(20 + 2 * arrays.size(theta))
        log_level = np.full(outputs, -np.inf, arrays.real())
        return Memory(log_level, zero, zero, zero, zero, delay, zero, (still, still), still)

    def emphasis(self, memory: Memory, batch: Batch) -> tuple[Array, Memory]:
        logs = self.alpha * batch.weights.log_abs()
        points = logs.shape[1]
        fading = points / (points + 16 + memory.clock / 4)
        coverage = memory.coverage + fading * (1 - memory.coverage)
        share = fading / coverage

        ratios, log_level = running_level(memory.log_level, logs, share)
        seen = log_level > -jnp.inf
        ratio = jnp.sum(ratios, axis=0) / jnp.maximum(jnp.sum(seen.astype(logs.dtype)), 1)
        cap = CAP * jnp.sqrt(jnp.maximum((memory.clock + points) / (4 * memory.delay), 1))
        ratio = jnp.minimum(ratio, cap)

        # The score has mean zero, so a baseline only removes noise: all of it, if w is constant.
        information = jnp.sum(ratio)
        baseline = memory.baseline + share * (information / points - memory.baseline)
        memory = memory._replace(
            log_level=log_level,
            coverage=coverage,
            baseline=baseline,
            information=information,
        )
        emphasis = self._rate(memory) * (ratio - baseline)
        fade = 1 - self._rate(memory) * information
        return emphasis, memory._replace(scatter=fade**2 * memory.scatter + jnp.sum(emphasis**2))

    def _rate(self, memory: Memory) -> Array:
        # A whole batch moves theta no further than a Newton step would.
        return GAIN / (memory.clock + memory.delay + GAIN * self.alpha * memory.information)

    def update(
        self, theta: Tree, gradient: Tree, memory: Memory, batch: Batch
    ) -> tuple[Tree, Memory]:
        family, pace = batch.family, self._rate(memory) * memory.information
        force = arrays.scale(-1.0, gradient)
        step = family.natural(theta, force)
        constrained = bool(jax.tree.leaves(batch.constraint))
        if constrained:
            strength = jnp.minimum(4 * pace, 0.5)
            force, step = arrays.add(
                (force, step), _reaction(theta, memory.overshoot, batch), -strength
            )

        shrink = RADIUS / jnp.sqrt(jnp.maximum(arrays.dot(force, step), RADIUS**2))
        free = arrays.add(theta, family.restrain(theta, arrays.scale(shrink, step)))
        usable, moved, overshoot = family.is_valid(free), free, memory.overshoot
        if constrained:
            moved, cut_off, reaction = _back_inside(theta, free, memory.overshoot, batch)
            force, step = arrays.add(arrays.scale(shrink, (force, step)), reaction, -1.0)
            usable &= family.is_valid(moved)
            overshoot = arrays.select(usable, cut_off, overshoot)

        # Kesten's rule: the clock stands still while the steps agree more than noise would.
        trend = arrays.add((force, step), memory.trend, 1 - pace)
        trend = arrays.select(usable, trend, arrays.zeros_like(trend))
        travelling = arrays.dot(*trend) > (2 * arrays.size(theta) + 2) * memory.scatter
        clock = memory.clock + jnp.where(travelling, 0, memory.information)
        memory = memory._replace(clock=clock, trend=trend, overshoot=overshoot)
        return arrays.select(usable, moved, theta), memory


def _back_inside(theta: Tree, free: Tree, overshoot: Tree, batch: Batch) -> tuple[Tree, Tree, Any]:
    """The feasible point for a step to `free`, the new overshoot, and the reaction that it met."""
    reaction = _reaction(theta, arrays.add(free, batch.project(free), -1.0), batch)
    outside = arrays.add(arrays.add(free, overshoot), reaction[1], -1.0)
    nearest = batch.project(outside)
    cut_off, move = arrays.add(outside, nearest, -1.0), arrays.add(nearest, theta, -1.0)
    # Where the Fisher matrix is ill-conditioned, a short Euclidean cut can be a long way.
    shares = jax.tree.map(
        lambda kept, whole: jnp.min(jnp.where(whole != 0, kept / whole, 1)),
        batch.family.restrain(theta, move),
        move,
    )
    share = functools.reduce(jnp.minimum, jax.tree.leaves(shares))
    moved = arrays.select(share < 1, arrays.add(theta, move, share), nearest)
    return moved, arrays.scale(share, cut_off), reaction


def _reaction(theta: Tree, normal: Tree, batch: Batch) -> tuple[Tree, Tree]:
    """The force along `normal`, and its natural step, that together undo a move by `normal`.

    Projecting a natural step in the Euclidean metric stalls at the wrong point. So a step that
    leaves the set is first turned back by such a force. What the projection still cuts off is
    remembered, and pushes back on later steps (Robinson's normal map). Every force but the gradient
    is normal to the set, so theta can rest only at the constrained optimum.
    """
    response = batch.family.natural(theta, normal)
    softness = arrays.dot(normal, response)
    stiffness = arrays.dot(normal, normal) / jnp.where(softness > 0, softness, jnp.inf)
    return arrays.scale(stiffness, (normal, response))
