"""A few points with their values, by which a checkpoint knows a function that it cannot read."""

from typing import Any

import jax
import numpy as np

from .. import arrays
from ..arrays import Tree
from ..backend.lanes import vectorize
from ..inputs.blackbox import raise_pending
from ..tracing import functions_in
from .compilation import Compiled
from .integrand import Integrand
from .sampler import single_batch
from .step import Estimator

COUNT = 8
"""Each is a call of the function whenever a run is resumed."""
Probes = dict[str, Any]
"""The leaves of the `points`, `returned`, and perhaps `log_density`. Columns are points."""


def are_needed(estimator: Estimator) -> bool:
    return any(function.program.is_opaque for function in functions_in(estimator.integrand))


def chosen_from(points: np.ndarray, returned: np.ndarray) -> Probes:
    """From calls that were made anyway: values of every size, and neighbours across a jump."""
    _, firsts, level = np.unique(returned.sum(0), return_index=True, return_inverse=True)
    chosen = list(firsts[np.linspace(0, len(firsts) - 1, COUNT).astype(int)])
    if len(firsts) < COUNT:
        squares = (points**2).sum(0)
        gaps = np.where(level[:, None] == level, np.inf, squares - 2 * points.T @ points)
        chosen = [*firsts, *np.argsort(gaps.min(1) + squares)]
    kept = list(dict.fromkeys(chosen))[:COUNT]
    return {"points": [arrays.as_real(points[:, kept])], "returned": returned[:, kept]}


def drawn(estimator: Estimator, theta: Tree, key: Any) -> Probes:
    """By calls of their own, for a run that has no search."""
    points = _once(_draw, estimator, theta, key)
    return {"points": jax.tree.leaves(points), **_tried(estimator.integrand, points)}


def have_changed(probes: Probes, estimator: Estimator, theta: Tree) -> bool:
    """A noisy simulator never repeats itself, so nothing can be told of it."""
    structure = jax.tree.structure(estimator.family.point_shape(theta))
    points = jax.tree.unflatten(structure, probes["points"])
    found = _tried(estimator.integrand, points)
    return not _agree(probes, found) and _agree(_tried(estimator.integrand, points), found)


def _agree(old: Probes, new: Probes) -> bool:
    """But for rounding, which may differ between machines and between sizes of batch."""
    tolerance = np.finfo(arrays.real()).eps ** 0.6

    def close(a: Any, b: Any) -> bool:
        typical = np.median(np.nan_to_num(np.abs(a), posinf=0), -1, keepdims=True)
        return bool(np.isclose(a, b, tolerance, tolerance * typical, equal_nan=True).all())

    return all(close(old[name], new[name]) for name in new if name in old)


def _tried(integrand: Integrand, points: Tree) -> Probes:
    found = _once(_values, integrand, points)
    raise_pending(integrand)
    return found


def _once(function: Any, *inputs: Any) -> Any:
    return jax.device_get(Compiled(function, (), inputs, hot=False)(inputs))


def _draw(inputs: tuple[Estimator, Tree, Any]) -> Tree:
    estimator, theta, key = inputs
    return estimator.family.propose(theta, single_batch(estimator, key, COUNT))[0]


def _values(inputs: tuple[Integrand, Tree]) -> Probes:
    integrand, points = inputs
    return vectorize(
        lambda x: {
            "returned": integrand.returned(x),
            "log_density": integrand.space.log_density(x),
        },
        points,
    )
