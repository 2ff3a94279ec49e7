"""Estimates of the quantities in the paper's theorems: V(theta), V*, and the bound."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import arrays, checks, constraints
from .arrays import Tree
from .errors import ReliabilityWarning, warn
from .families.base import Family
from .families.exponential_family import ExponentialBase
from .methods import Fixed
from .noise import root_key
from .results.diagnostics import FEWEST_EFFECTIVE, HEAVY_INDEX
from .results.records import in_units
from .results.result import Result
from .tasks.run import run
from .tasks.starts import last_theta, read_start
from .tracing import args_for

__all__ = ["Bound", "Variance", "bound", "optimum", "variance"]

_CHAINS, _BATCH = 32, 256
_FEWEST_STEPS, _RUNAWAY = 128, 1e9


class Variance(NamedTuple):
    """The variance of one weighted sample at `theta`."""

    value: Any
    stderr: Any
    theta: Tree


class Bound(NamedTuple):
    """The paper's constants. Both come from a search, so they are estimates from below."""

    D: float
    """The diameter of the constraint."""
    G: float
    """The largest root mean square of the gradient within it."""

    @property
    def best_step_size(self) -> float:
        """The C that minimises the bound."""
        return self.D / (math.sqrt(2) * self.G)

    def excess(self, n: Any, C: float) -> Any:
        """The bound on n Var - V* after n steps of ProjectedSGD(C), with batch 1."""
        return (self.D**2 / (2 * C) + C * self.G**2) / np.sqrt(n)


def variance(
    phi: Callable[..., Any],
    log_density: Callable[..., Any],
    family: Family,
    theta: Tree,
    *,
    key: Any,
    samples: int = 2**20,
    args: tuple[Any, ...] = (),
) -> Variance:
    """V(theta), from draws at theta. It is infinite, with a warning, if it seems to diverge.

    Those draws seldom reach the weights that make V large. So a quarter as many again integrate the
    mean square weight adaptively, and that is the answer wherever it is the better one.
    Inside jit or vmap there are only the plain draws.
    """
    steps = checks.count("samples", samples, low=_CHAINS * _BATCH) // (_CHAINS * _BATCH)
    size: Any = {"chains": _CHAINS, "batch": _BATCH, "steps": steps, "args": args}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        result = run(phi, log_density, family, key=key, method=Fixed(), theta0=theta, **size)
        theta = arrays.take(result.theta, 0)
    flat, layout = result._flat, result._description.layout
    each = in_units(flat.chain_stderr**2 * steps * _BATCH, 2 * flat.exponent)
    value, error = each.mean(0), each.std(0, ddof=1) / math.sqrt(_CHAINS)
    if arrays.is_traced(flat):
        return Variance(result.sample_variance, layout.restore(error, jnp.add), theta)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        square = _mean_square(phi, log_density, result, ~root_key(key), steps * _CHAINS // 4, args)
    mean, mean_error = (in_units(x, flat.exponent) for x in (flat.value, flat.stderr))
    adaptive = square.value - mean**2
    adaptive_error = np.hypot(square.stderr, 2 * mean * mean_error)
    if square.reliable:
        is_better = (adaptive_error < error) | (adaptive - value > 4 * adaptive_error)
        value, error = np.where(is_better, (adaptive, adaptive_error), (value, error))
    else:
        # An integral that diverges draws the proposal ever further out, and keeps growing. Where
        # the plain draws saw little, though, they may themselves be far too low.
        leeway = np.where(flat.ess > FEWEST_EFFECTIVE, 2, _RUNAWAY)
        has_grown = (flat.ess > 0) & (square.value > leeway * (value + mean**2))
        diverges = has_grown | (flat.pareto_k > HEAVY_INDEX)
        value, error = np.where(diverges, np.inf, (value, error))
    if np.isinf(value).any():
        warn(
            "V looks infinite at this theta: the proposal's tails are too light for the integrand."
        )
    else:
        for sentence in result.warnings:
            warn(sentence)
    return Variance(layout.restore(value, np.add), layout.restore(error, np.add), theta)


def _mean_square(
    phi: Callable[..., Any],
    log_density: Callable[..., Any],
    fixed: Result,
    key: Any,
    steps: int,
    args: tuple[Any, ...],
) -> Result:
    """Of each real output's weight, under the proposal of the `fixed` run."""
    family, theta = fixed._live().estimator.family, arrays.take(fixed.theta, 0)

    def log_square(x: Tree, *args: Any) -> Any:
        log_f = log_density(x, *args_for(log_density, 1, args))
        values = fixed._description.layout.flatten(jax.tree.map(jnp.asarray, phi(x, *args)))
        logs = 2 * (jnp.log(jnp.abs(values)) + log_f) - family.log_prob(theta, x)
        # Far out the function may overflow, by when any divergence has shown itself.
        return jnp.where(logs < np.inf, logs, -np.inf)

    steps = max(steps, _FEWEST_STEPS)
    size: Any = {"steps": steps, "batch": _BATCH, "warmup": steps // 2, "args": args}
    return run(log_square, lambda x: 0.0, family, key=key, theta0=theta, log=True, **size)


def optimum(
    phi: Callable[..., Any],
    log_density: Callable[..., Any],
    family: Family,
    *,
    key: Any,
    samples: int = 2**20,
    constraint: Tree = None,
    theta0: Tree = None,
    args: tuple[Any, ...] = (),
) -> Variance:
    """V* and its minimiser: `samples` draws find it, and as many fresh ones measure it."""
    steps = checks.count("samples", samples, low=_CHAINS * _BATCH) // _BATCH
    start = {"constraint": constraint, "theta0": theta0, "args": args}
    found = run(phi, log_density, family, key=key, steps=steps, batch=_BATCH, **start)
    fresh = ~root_key(key)
    return variance(phi, log_density, family, found, key=fresh, samples=samples, args=args)


def bound(
    phi: Callable[..., Any],
    log_density: Callable[..., Any],
    family: Family,
    *,
    key: Any,
    constraint: Tree,
    theta0: Tree = None,
    samples: int = 2**16,
    args: tuple[Any, ...] = (),
) -> Bound:
    """D and G of the paper's second theorem, for a bounded constraint and a scalar phi.

    G is sought by Frank-Wolfe ascent from several extreme points of the set. At each, `samples`
    adaptive draws integrate the gradient's square, which draws from theta itself would underrate.
    """
    steps = checks.count("samples", samples, low=16 * _BATCH) // _BATCH
    fixed, theta, constraint, _ = read_start(family, theta0, constraint)
    if not isinstance(fixed, ExponentialBase):
        raise TypeError(f"The paper's bound holds for exponential families, not for {family}.")
    rng = np.random.default_rng(root_key(key).tolist())

    def extreme(direction: Tree, far: float = 1e6) -> Tree:
        unit = jax.tree.map(lambda leaf: leaf / (np.abs(leaf).max() + 1e-30), direction)
        return jax.device_get(constraints.project(constraint, arrays.add(theta, unit, far)))

    def chord(direction: Tree, far: float = 1e6) -> tuple[float, Tree, Tree]:
        ends = extreme(direction, far), extreme(direction, -far)
        gap = arrays.add(*ends, -1.0)
        return math.sqrt(arrays.dot(gap, gap)), *ends

    def random_direction() -> Tree:
        return jax.tree.map(lambda leaf: arrays.as_real(rng.normal(size=leaf.shape)), theta)

    directions = [random_direction() for _ in range(3)]
    chords = [chord(direction) for direction in directions]
    if chord(directions[0], 1e8)[0] > 1.5 * chords[0][0]:
        raise ValueError("The paper's bound needs a bounded constraint, such as Box(low, high).")

    def log_square(x: Tree, at: Tree, *args: Any) -> Any:
        log_f = log_density(x, *args_for(log_density, 1, args))
        score = arrays.add(fixed.statistic(x), fixed.mean_statistic(at), -1.0)
        size = jnp.log(jnp.abs(jnp.asarray(phi(x, *args), arrays.real()))) + log_f
        logs = 4 * size - 3 * fixed.log_prob(at, x) + jnp.log(arrays.dot(score, score))
        return jnp.where(log_f == -jnp.inf, -jnp.inf, logs).reshape(())

    results = []
    for at in [end for _, *ends in chords for end in ends]:
        for _ in range(3):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ReliabilityWarning)
                size = {"steps": steps, "batch": _BATCH, "warmup": steps // 2, "theta0": theta}
                result = run(
                    log_square, lambda x: 0.0, family, key=key, log=True, args=(at, *args), **size
                )
            results.append(result)
            # The integral grows fastest away from where its mass lies.
            mass = fixed.mean_statistic(last_theta(result))
            at = extreme(arrays.add(fixed.mean_statistic(at), mass, -1.0))
    largest = max(results, key=lambda result: result.log_value)
    if not largest.reliable:
        warn("G could not be pinned down, and may be infinite: shrink the constraint.")
    return Bound(max(length for length, *_ in chords), math.exp(min(largest.log_value / 2, 709)))
