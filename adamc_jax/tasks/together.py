"""A task's problems, adapted together and then estimated as one job."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from .. import arrays
from ..arrays import Tree, power_below
from ..backend import platform
from ..engine.integrand import Integrand
from ..engine.rows import Row
from ..families.affine import AffineNormal
from ..inputs.spaces import StandardSpace
from ..joint import events, integrands
from ..joint.base import KEPT_POINTS, Adapted, Shared, Sizes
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
    notes: Notes


def adapted_together(request: Request, over: Over, saved: Result | None) -> Together | None:
    """None if every problem needs a search of its own. A `saved` run has been adapted already."""
    if not _can_adapt_together(request):
        return None
    space, is_event = request.space, request.integrand.kind == "event"
    budget = int(saved.choices["planned_for"]) if saved else request.budget
    ends = _ends_of_heavy_tails(space, request.integrand.kind)
    plan = _plan(request, budget)
    sizes, spent = (events if is_event else integrands).sizes_for(space.dim, plan.most, len(ends.T))
    if sizes.starts < JOINT.fewest_starts:
        return None
    family = AffineNormal(space.dim, False) if is_event else integrands.family_for(space.dim)
    request = dataclasses.replace(request, plan=plan, planned_for=budget)
    job = Job(
        request.task,
        request.key,
        family.default_theta(),
        (request.estimating(family),),
        request.budget,
        request.choices(family, "Joint") | {"proposal": "affine"},
        settings={"theta0": "joint"},
        notes=request.notes | Notes(mass_by_weight=np.zeros(WEIGHT_OCTAVES, arrays.real())),
        spent=spent,
    )
    if saved:
        old = saved._position
        return Together(job, None, Notes(is_running=old.notes["is_running"] | (old.samples > 0)))
    found = _adapt_all(
        request, over, sizes, Shared.drawn(space.dim, sizes, ends, job.search_key), spent
    )
    starts = jax.tree.map(lambda leaf: leaf.repeat(plan.replicates, 0), found.theta)
    starts = events.staggered(starts, plan.replicates) if is_event else starts
    if arrays.is_traced(found):
        # No search can follow, so a problem that needs one is estimated anyway, and flagged.
        is_finite = jax.tree.map(jax.numpy.nan_to_num, starts)
        return Together(
            job, is_finite, Notes(complement=found.complement, unserved=~found.is_served)
        )
    notes, is_in_reach = _about_inputs(space, found.points)
    notes |= Notes(complement=found.complement, is_running=found.is_served & is_in_reach)
    return Together(job, starts, notes)


def _can_adapt_together(request: Request) -> bool:
    space, integrand = request.space, request.integrand
    if request.curve or not isinstance(space, StandardSpace) or space.is_empty:
        return False
    if any(request.options.get(name) is not None for name in _SEARCH_OPTIONS):
        return False
    # A solver that gives up at one probe would stop all the problems.
    if integrand.calls_host or integrand.function.program.may_raise:
        return False
    fits = integrand.kind == "event" or space.dim <= JOINT.largest_integrand
    return fits and has_gradient(integrand)


def _plan(request: Request, budget: int) -> Plan:
    """What whole Sobol nets leave over goes to the adaptation."""
    _, replicates, batch = read_split(request.options)
    available = budget - min(int(JOINT.share * budget), JOINT.most)
    length = min(power_below(available / (replicates or FEWEST_REPLICATES)), 2**31)
    replicates = replicates or available // length
    batch = batch or points_at_once(request.integrand, min(CPU_STEP, max(length // 2, 1)))
    steps = max(length // batch, 1)
    most = min(budget - replicates * steps * batch, JOINT.most)
    takes_the_rest = most == JOINT.most
    return Plan(replicates, batch, steps, 1, batch, most, most, takes_the_rest)


def _ends_of_heavy_tails(space: StandardSpace, kind: str) -> np.ndarray:
    """Only a function that is not in logs has inputs that end where it can still be evaluated."""
    is_heavy = (space.heavy_tails() | space.subexponential_tails()) & (kind == "value")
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
            _adapt_one, (sizes,), parts, rows, width, lambda n: progress.show(n * spent, "adapting")
        )
    finally:
        progress.close()


def _adapt_one(sizes: Sizes, parts: tuple[Integrand, Shared], row: Any) -> Adapted:
    (integrand, shared), (number, args) = parts, row
    adapt = events.adapt if integrand.kind == "event" else integrands.adapt
    return adapt(integrand.for_row(Row(args)), sizes, shared, number)


def _about_inputs(space: StandardSpace, points: np.ndarray) -> tuple[Notes, np.ndarray]:
    """The errors of the inputs' tables and rounding, as in `search/check`. Also whether the mass
    is well short of where an input ends, which only a search can judge."""
    count, eps = len(points), np.finfo(points.dtype).eps
    scores = space.scores(np.nan_to_num(np.hstack(list(points)).astype(float)))
    by_problem = sparse.kron(sparse.eye_array(count), np.full((KEPT_POINTS, 1), 1 / KEPT_POINTS))
    table_error = np.zeros(count) + space.table_error(scores, by_problem.tocsr())
    scores, own = scores.reshape(space.dim, count, -1), space.spacings()[:, None]
    mean, spread = scores.mean(2), scores.std(2) + 1e-30
    shares = np.maximum(eps * np.abs(mean), own) / spread
    rounding = np.minimum((shares**2).sum(0) + np.linalg.norm(mean * own, axis=0) / 2, 1)
    low, high = (mean + sign * JOINT.clearance * spread for sign in (-1, 1))
    is_in_reach = ((low > space.reach[:, :1]) & (high < space.reach[:, 1:])).all(0)
    return Notes(table_error=table_error, rounding_error=rounding), is_in_reach
