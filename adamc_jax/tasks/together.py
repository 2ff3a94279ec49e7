"""A task's problems, adapted together and then estimated as one job."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from .. import arrays
from ..arrays import Tree, power_below
from ..backend import platform
from ..backend.lanes import vectorize
from ..engine.integrand import Integrand
from ..families.affine import AffineNormal
from ..inputs.spaces import StandardSpace
from ..joint import events, integrands, tails
from ..joint.base import KEPT_POINTS, Adapted, Shared, Sizes
from ..parts import fingerprint
from ..results.curve import Curve, Knots
from ..results.diagnostics import WEIGHT_OCTAVES
from ..results.notes import Notes
from ..results.result import Result
from ..runtime.footprint import points_at_once
from ..runtime.job import Job
from ..runtime.progress import Progress
from ..runtime.row_map import map_rows
from ..search.constants import JOINT
from .over import Over
from .plan import FEWEST_REPLICATES, Plan, read_split
from .request import Request
from .with_search import has_gradient

CPU_BLOCK, CPU_STEP = 32, 256
"""The problems that adapt side by side, and the points in a step of one replicate."""
_SEARCH_OPTIONS = "family", "theta0", "adapt", "components", "control_variates"


class Together(NamedTuple):
    """The arguments of `drive_rows`."""

    job: Job
    starts: Tree
    notes: Any


def adapted_together(request: Request, over: Over, saved: Result | None) -> Together | None:
    """None if every problem needs a search of its own. A `saved` run has been adapted already."""
    if not _can_adapt_together(request):
        return None
    space, curve, is_event = request.space, request.curve, request.integrand.kind == "event"
    may_diverge = request.integrand.kind == "value" or request.task == "shortfall"
    ends, plan = _ends_of_heavy_tails(space, may_diverge), _plan(request)
    family = AffineNormal(space.dim, False) if is_event else integrands.family_for(space.dim)
    if curve:
        sizes, spent = tails.sizes_for(plan.most, len(ends.T))
    elif is_event:
        sizes, spent = events.sizes_for(plan.most)
    else:
        sizes, spent = integrands.sizes_for(space.dim, plan.most, len(ends.T))
    if sizes.starts < JOINT.fewest_starts:
        return None
    request = dataclasses.replace(request, plan=plan)
    job = Job(
        request.task,
        request.key,
        family.default_theta(),
        (request.estimating(family),),
        request.budget,
        request.choices(family, "Joint") | {"proposal": "affine"},
        settings={"theta0": "joint", "levels or thresholds": fingerprint(curve and curve.at)},
        curve=curve,
        notes=request.notes | Notes(mass_by_weight=np.zeros(WEIGHT_OCTAVES, arrays.real())),
        spent=spent,
    )
    if saved:
        old = saved._position
        own = {name: note for name, note in old.notes.items() if name in Knots._fields}
        return Together(
            job, None, own | {"is_running": old.notes["is_running"] | (old.samples > 0)}
        )
    shared = Shared.drawn(space.dim, sizes, ends, job.search_key)
    found = _adapt_all(request, over, sizes, shared, spent)
    starts = jax.tree.map(lambda leaf: leaf.repeat(plan.replicates, 0), found.theta)
    starts = events.staggered(starts, plan.replicates) if is_event else starts
    scores = _scores(space, found.points)
    is_served = found.is_served & _is_in_reach(space, scores)
    if arrays.is_traced(found):
        # No search can follow, so a problem that needs one is estimated anyway, and flagged.
        starts = jax.tree.map(jax.numpy.nan_to_num, starts)
        return Together(job, starts, found.notes | Notes(unserved=~is_served))
    notes = found.notes | _errors_of_inputs(space, scores) | Notes(is_running=is_served)
    return Together(job, starts, notes)


def _can_adapt_together(request: Request) -> bool:
    space, integrand = request.space, request.integrand
    if not isinstance(space, StandardSpace) or space.is_empty:
        return False
    if request.curve and not tails.can_serve(request.curve):
        return False
    if any(request.options.get(name) is not None for name in _SEARCH_OPTIONS):
        return False
    # A solver that gives up at one probe would stop all the problems.
    if integrand.calls_host or integrand.function.program.may_raise:
        return False
    fits = integrand.kind == "event" or space.dim <= JOINT.largest_integrand
    return fits and has_gradient(integrand)


def _plan(request: Request) -> Plan:
    """What whole Sobol nets leave over goes to the adaptation."""
    budget, (_, replicates, batch) = request.planned_for, read_split(request.options)
    available = budget - min(int(JOINT.share * budget), JOINT.most)
    length = min(power_below(available / (replicates or FEWEST_REPLICATES)), 2**31)
    replicates = replicates or available // length
    batch = batch or points_at_once(request.integrand, min(CPU_STEP, max(length // 2, 1)))
    steps = max(length // batch, 1)
    most = min(budget - replicates * steps * batch, JOINT.most)
    takes_the_rest = most == JOINT.most
    return Plan(replicates, batch, steps, 1, batch, most, most, takes_the_rest)


def _ends_of_heavy_tails(space: StandardSpace, may_diverge: bool) -> np.ndarray:
    is_heavy = (space.heavy_tails() | space.subexponential_tails()) & may_diverge
    axes, sides = np.nonzero(is_heavy)
    origins = np.zeros((space.dim, len(axes)))
    return arrays.as_real(
        space.placed(origins, axes, space.reach[axes, sides]) if len(axes) else origins
    )


def _adapt_all(request: Request, over: Over, sizes: Sizes, shared: Shared, spent: int) -> Adapted:
    points = 2 * sizes.batch
    widest = (
        CPU_BLOCK if platform.on_cpu() else platform.step_numbers() // points // request.space.dim
    )
    widest = max(min(widest, power_below(2 * over.problems - 1)), 1)
    width = max(points_at_once(request.integrand, widest * points) // points, 1)
    inputs: Any = (
        (request.integrand, shared),
        (np.arange(over.problems, dtype=np.uint32), over.leaves),
    )
    parts, rows = jax.lax.stop_gradient(inputs) if arrays.is_traced(inputs) else inputs
    progress = Progress(request.control.progress, over.problems * spent)
    try:
        return map_rows(
            _adapt_one,
            (sizes, request.curve),
            parts,
            rows,
            width,
            lambda n: progress.show(n * spent, "adapting"),
        )
    finally:
        progress.close()


def _adapt_one(
    sizes: Sizes, curve: Curve | None, parts: tuple[Integrand, Shared], row: Any
) -> Adapted:
    (integrand, shared), (number, args) = parts, row
    integrand = integrand._with(function=integrand.function.with_last_args(args))
    if curve:
        return tails.adapt(integrand, sizes, shared, number, curve)
    adapt = events.adapt if integrand.kind == "event" else integrands.adapt
    return adapt(integrand, sizes, shared, number)


def _scores(space: StandardSpace, points: Any) -> Any:
    """(dim, problems, points): each input's own normal, at the points that stand for the mass."""
    columns = points.swapaxes(0, 1).reshape(space.dim, -1)
    if arrays.is_traced(points):
        scores: Any = vectorize(space._scores, columns)
    else:
        scores = space.scores(np.nan_to_num(columns.astype(float)))
    return scores.reshape(space.dim, len(points), -1)


def _is_in_reach(space: StandardSpace, scores: Any) -> Any:
    """Whether the mass is well short of where any input ends. Only a search can judge that."""
    low, high = (scores.mean(2) + sign * JOINT.clearance * scores.std(2) for sign in (-1, 1))
    return ((low > space.reach[:, :1]) & (high < space.reach[:, 1:])).all(0)


def _errors_of_inputs(space: StandardSpace, scores: np.ndarray) -> Notes:
    """Of their tables and their rounding, as in `search/check`."""
    count, eps, own = scores.shape[1], np.finfo(arrays.real()).eps, space.spacings()[:, None]
    weights = sparse.kron(sparse.identity(count), np.full((KEPT_POINTS, 1), 1 / KEPT_POINTS))
    table_error = space.table_error(scores.reshape(space.dim, -1), weights.tocsr())
    mean = scores.mean(2)
    shares = np.maximum(eps * np.abs(mean), own) / (scores.std(2) + 1e-30)
    rounding = np.minimum((shares**2).sum(0) + np.linalg.norm(mean * own, axis=0) / 2, 1)
    return Notes(table_error=np.zeros(count) + table_error, rounding_error=rounding)
