"""A task with a family or a method of the user's choice: one chain adapts, and then replicates."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..families import GaussianMean
from ..methods import NaturalGradient
from ..runtime.job import Job
from .options import read_method
from .plan import adapting_steps
from .request import Request
from .run import read_noise
from .starts import read_start


def has_own_method(options: Mapping[str, Any]) -> bool:
    family, method, constraint = map(options.get, ("family", "method", "constraint"))
    is_default = family is None and method is None and constraint is None
    return not (is_default or isinstance(family, str))


def job_with_method(request: Request) -> Job:
    options, plan, dim = request.options, request.plan, request.space.dim
    if options.get("components") is not None:
        raise ValueError("components belongs to the default proposal: drop it, or drop family.")
    family = GaussianMean(dim) if options.get("family") is None else options["family"]
    family, theta, constraint, _ = read_start(
        family, options.get("theta0"), options.get("constraint")
    )
    if getattr(family.point_shape(theta), "shape", None) != (dim,) or not family.covers_space:
        raise ValueError(
            f"family must cover the space of {dim} standard normals from which the inputs are "
            f"made, as am.families.Gaussian({dim}) does. For other families use am.run."
        )
    stages = [request.estimating(family)]
    if plan.most:
        adapting = dataclasses.replace(
            stages[0].estimator,
            method=read_method(options.get("method") or NaturalGradient(), theta),
            constraint=constraint,
            noise=read_noise(request.noise, family, plan.adapting_batch, continued=False),
            controls=request.controls,
            batch=plan.adapting_batch,
        )
        first: Any = {"estimator": adapting, "chains": 1, "steps": adapting_steps(plan)}
        stages.insert(0, dataclasses.replace(stages[0], **first))
    choices = request.choices(family, stages[0].estimator.method._name())
    return Job(
        request.task,
        request.key,
        theta,
        tuple(stages),
        request.budget,
        choices,
        notes=request.notes,
    )
