"""What the four one-call tasks share: adapt one proposal, then estimate from replicates of it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .. import arrays, checks
from ..arrays import Tree
from ..engine.checkpoint import saved_result
from ..engine.compilation import CACHED_PROGRAMS
from ..engine.driver import drive
from ..engine.integrand import Integrand, Kind
from ..engine.job import Job, Stage, tail_buckets
from ..engine.step import Estimator
from ..engine.weighting import Weighting
from ..errors import StorageError
from ..families import GaussianMean
from ..families.base import Family
from ..families.warped_mixture import WarpedMixture
from ..inputs.spaces import StandardSpace
from ..methods import Fixed, Method, NaturalGradient
from ..methods.search import Search
from ..noise import root_key
from ..results.result import PROPOSALS, Result
from ..tracing import Traced
from . import plan as planning
from .options import Options, last_theta, read_control, read_controls, read_method, read_start
from .run import MOST_EVALUATIONS, read_noise

DEFAULT_BUDGET = 2**17
OPEN_ENDED_BUDGET = 2**27
"""The default when a tolerance or a time limit is to end the run."""


class TaskOptions(Options, total=False):
    """docs/api.md describes each."""

    family: Family | str | None
    method: Method | None
    constraint: Tree
    theta0: Tree
    chains: int | None
    batch: int | None
    adapt: float | None
    components: int | None


def farthest(kind: Kind) -> float:
    """Where the normal density underflows, a function that is not in logs may well overflow."""
    return np.inf if kind != "value" else 13.0 if arrays.real() == np.float32 else 37.0


def solve(
    task: str,
    name: str,
    function: Any,
    space: StandardSpace,
    kind: Kind,
    key: Any,
    budget: int | None,
    options: Mapping[str, Any],
) -> Result:
    control = read_control(options, TaskOptions, ("budget",))
    if budget is None:
        budget = (
            OPEN_ENDED_BUDGET if control.has_tolerance or control.time_limit else DEFAULT_BUDGET
        )
    budget = checks.count(
        "budget", budget, low=planning.SMALLEST_BUDGET, high=MOST_EVALUATIONS // 2**8
    )
    traced = Traced(name, function, (space.point_shape(),), options.get("args", ()))
    integrand = Integrand(name, traced, space, kind)
    if task in ("probability", "evidence"):
        _check_one_number(name, traced.returned, task)
        integrand.layout = integrand.layout._replace(shapes=((),))

    planned_for = (
        budget if arrays.is_traced((key, integrand)) else _first_budget(control.checkpoint, budget)
    )
    size = planning.search_batch(planned_for, space.dim, kind != "value")
    family, theta, constraint = _proposal(space.dim, size, kind, options)
    own = isinstance(family, WarpedMixture)
    rotates = isinstance(family, WarpedMixture) and family.rotates
    autodiff = rotates and _has_gradient(*_abstract(integrand))
    plan = planning.make_plan(
        planned_for,
        space.dim,
        size,
        rotates=rotates,
        autodiff=autodiff,
        event=kind == "event",
        **_read_split(options),
    )

    controls = read_controls(options, space.point_shape(), kind == "log")
    noise = options.get("noise", "sobol")
    if own and controls and controls.score:
        raise ValueError("Score control variates need an exponential family: also pass family=.")
    _check_noise(noise, plan)
    estimator = Estimator(
        integrand=integrand,
        family=family,
        method=Fixed(),
        constraint=None,
        noise=read_noise(noise, family, plan.batch, continued=True),
        weighting=Weighting(),
        controls=controls and controls._with(learning=False),
        batch=plan.batch,
        covariance=bool(options.get("covariance", False)),
    )
    steps = plan.steps if budget == planned_for else min(budget, 2**32) // plan.batch
    buckets = tail_buckets(plan.replicates, plan.batch)
    stages = [Stage(estimator, plan.replicates, steps, buckets)]
    method: Method = estimator.method
    if plan.schedule.most:
        method = _method(family, theta, space, kind, plan, autodiff, options)
        adapting = dataclasses.replace(
            estimator,
            method=method,
            constraint=constraint,
            noise=read_noise(noise, family, plan.search_batch, continued=False),
            controls=controls,
            batch=plan.search_batch,
        )
        length = plan.schedule.most if own else plan.schedule.planned
        stages.insert(0, Stage(adapting, 1, length, buckets))
    else:
        _refuse_unused(options)

    choices = {
        "family": type(family).__name__,
        "method": type(method).__name__,
        "noise": noise,
        "chains": plan.replicates,
        "batch": plan.batch,
        "planned_for": planned_for,
    }
    if rotates and plan.schedule.most:
        source = "autodiff" if autodiff else "differences" if plan.gradients else "regression"
        choices["directions"] = source
    return drive(Job(task, root_key(key), theta, tuple(stages), budget, choices), control)


def _first_budget(checkpoint: Any, budget: int) -> int:
    """A run that is being extended keeps the plan that it started with."""
    saved = saved_result(checkpoint)
    first = int(saved.choices.get("planned_for", budget)) if saved else budget
    if first > budget:
        raise StorageError(
            f"The checkpoint {checkpoint} was planned for budget={first:,}: pass at least that."
        )
    return first


def _check_noise(noise: str, plan: planning.Plan) -> None:
    if noise == "sobol" and plan.replicates < 2:
        raise ValueError("Sobol points take their error bar from the chains: pass chains=8.")
    if noise == "sobol" and plan.batch != planning.power_below(plan.batch):
        raise ValueError(f"With Sobol points batch must be a power of two, got {plan.batch}.")


def _check_one_number(name: str, returned: Tree, task: str) -> None:
    if getattr(returned, "shape", None) not in ((), (1,)):
        shapes = jax.tree.map(np.shape, returned)
        combine = "take their minimum or maximum" if task == "probability" else "sum them"
        raise ValueError(f"{name} must return one number, got shape {shapes}: {combine}.")
    if returned.dtype == bool:
        raise TypeError(
            f"{name} must return a number, not a boolean. For the event a > b, return b - a from "
            "am.probability's g, or give the boolean to am.expectation."
        )


def _read_split(options: Mapping[str, Any]) -> dict[str, Any]:
    adapt, chains, batch = (options.get(name) for name in ("adapt", "chains", "batch"))
    if adapt is not None and not checks.number("adapt", adapt, inclusive=True) < 1:
        raise ValueError(f"adapt is the share of the budget that adapts: below 1, got {adapt}.")
    return {
        "adapt": adapt,
        "replicates": None if chains is None else checks.count("chains", chains, high=2**31),
        "batch": None if batch is None else checks.count("batch", batch, high=2**30),
    }


def _proposal(
    dim: int, batch: int, kind: Kind, options: Mapping[str, Any]
) -> tuple[Family, Tree, Tree]:
    family, theta0, constraint = (options.get(name) for name in ("family", "theta0", "constraint"))
    components = options.get("components")
    if family is None and (options.get("method") is not None or constraint is not None):
        family = GaussianMean(dim)
    if not isinstance(family, str | None):
        if components is not None:
            raise ValueError("components belongs to the default proposal: drop it, or drop family.")
        family, theta, constraint = read_start(family, theta0, constraint)
        if getattr(family.point_shape(theta), "shape", None) != (dim,) or not family.covers_space:
            raise ValueError(
                f"family must cover the space of {dim} standard normals from which the inputs are "
                f"made, as am.families.Gaussian({dim}) does. For other families use am.run."
            )
        return family, theta, constraint
    if family is not None:
        checks.choice("family", family, PROPOSALS)
        if options.get("method") is not None or constraint is not None:
            raise ValueError(f"family={family!r} has its own method: drop method and constraint.")
    if theta0 is not None:
        if not isinstance(theta0, Result) or theta0.choices["family"] != WarpedMixture.__name__:
            raise ValueError("theta0 must be a one-call task's result, unless family is given too.")
        theta = last_theta(theta0)
        earlier = WarpedMixture.fitting(theta)
        if earlier.dim != dim or components not in (None, earlier.components):
            raise ValueError(
                f"theta0 has {earlier.dim} inputs and room for {earlier.components} components."
            )
        return earlier, earlier.as_theta(theta), None
    lead, slots, rotates = planning.proposal_shape(dim, batch, kind)
    slots = slots if components is None else checks.count("components", components, high=40)
    mixture = WarpedMixture(dim, lead, slots, rotates)
    return mixture, mixture.default_theta(), None


def _method(
    family: Family,
    theta: Tree,
    space: StandardSpace,
    kind: Kind,
    plan: planning.Plan,
    autodiff: bool,
    options: Mapping[str, Any],
) -> Method:
    if not isinstance(family, WarpedMixture):
        return read_method(options.get("method") or NaturalGradient(), theta)
    return Search(
        family,
        plan.schedule,
        space,
        batch=plan.search_batch,
        kind=kind,
        kinds=(options["family"],) if options.get("family") else PROPOSALS,
        sequence_length=plan.steps * plan.batch,
        gradients=plan.gradients,
        autodiff=autodiff,
    )


def _refuse_unused(options: Mapping[str, Any]) -> None:
    names = ["method", "constraint", "components", "control_variates"]
    names += ["family"] * (
        isinstance(options.get("family"), str) and options["family"] != "nominal"
    )
    if unused := [name for name in names if options.get(name) is not None]:
        raise ValueError(f"{', '.join(unused)} needs adaptation, so raise budget or adapt.")


def _abstract(integrand: Integrand) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(integrand)
    return structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


@functools.lru_cache(maxsize=CACHED_PROGRAMS)
def _has_gradient(structure: Any, leaves: Any) -> bool:
    def gradient(leaves: Any) -> Any:
        integrand = structure.unflatten(leaves)
        origin = np.zeros(integrand.space.dim, arrays.real())
        return jax.grad(lambda z: integrand.returned(z).sum())(origin)

    try:
        jax.eval_shape(gradient, leaves)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True
