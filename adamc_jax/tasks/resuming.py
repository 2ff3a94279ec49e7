"""Going on from the checkpoint of a task with the default proposal, whichever release wrote it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .. import arrays
from ..families.warped_mixture import WarpedMixture
from ..parts import fingerprint
from ..proposals.theta import as_named
from ..results.result import Result
from ..runtime.job import Job, is_searching
from .request import Request
from .run import read_noise
from .starts import last_theta


def resumed(job: Job, request: Request) -> tuple[Job, Result | None]:
    """The job with the saved run's proposal and sizes, and that run in today's terms."""
    saved = request.saved
    if saved is None or saved.choices["family"] != WarpedMixture.__name__:
        return job, saved
    recorded, position = dict(saved._description.identity), saved._position
    if "adapt" not in recorded and saved.choices["method"] == "Search":
        position = position._replace(stage=0)
        if saved._position.stage == 0:
            # Version 1 kept another search's memory, so this one starts again.
            state = position.state._replace(memory=[])
            position = position._replace(spent=0, state=state, notes={"searching": np.True_})
    if not is_searching(position) and saved.theta is not None:
        job = _with_saved_proposal(job, saved)
        position = position._replace(
            state=position.state._replace(theta=as_named(saved.theta)),
            trace=position.trace and position.trace._replace(theta=as_named(position.trace.theta)),
        )
    if "adapt" not in recorded:
        recorded = _from_version_1(recorded, job, request, saved)
    description = saved._description._replace(identity=tuple(recorded.items()))
    return job, dataclasses.replace(saved, _description=description, _position=position)


def _with_saved_proposal(job: Job, saved: Result) -> Job:
    family, theta = WarpedMixture.fitting(arrays.take(saved.theta, 0))
    stage, choices = job.stages[0], dict(saved._description.choices)
    stages = (
        dataclasses.replace(stage, estimator=dataclasses.replace(stage.estimator, family=family)),
    )
    return dataclasses.replace(job, theta0=theta, stages=stages, choices=choices)


def _from_version_1(
    recorded: dict[str, str], job: Job, request: Request, saved: Result
) -> dict[str, str]:
    """Its digests covered the search as a stage of its own. Each is replaced where it agrees.

    `components` and `adapt` were digested with that search's sizes, so they cannot be compared.
    """
    estimator, options, searched = (
        job.stages[0].estimator,
        request.options,
        saved.choices["method"] == "Search",
    )
    given = {name for name, value in options.items() if value is not None}
    fresh = read_noise(request.noise, estimator.family, estimator.batch, continued=False)
    stages: dict[str, list[Any]] = {
        "noise": [fresh, estimator.noise],
        "control_variates": [request.controls, estimator.controls],
        "covariance": [estimator.covariance] * 2,
    }
    agrees = {
        name: recorded.get(name) == fingerprint(both[not searched :])
        for name, both in stages.items()
    }
    agrees |= {
        "chains": options.get("chains") in (None, saved.choices["chains"]),
        "batch": options.get("batch") in (None, saved.choices["batch"]),
        "family": options.get("family")
        in (None, saved.choices.get("proposal", options.get("family"))),
        "theta0": "theta0" not in given
        or recorded.get("theta0") == _as_version_1(options["theta0"]),
        "adapt": searched == bool(request.plan.most),
        **dict.fromkeys(("method", "constraint", "warmup", "components"), True),
    }
    today = job.identity().digests
    return recorded | {name: today[name] for name in agrees if agrees[name]}


def _as_version_1(start: Result) -> str:
    """The digest that it gave to a first proposal."""
    theta = WarpedMixture.fitting(last_theta(start))[1]
    known = theta._replace(warps=theta.warps._replace(knots=None), radius=None)
    return fingerprint(jax.tree.leaves(known))
