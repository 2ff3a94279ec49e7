"""Refusing a job that the hosts do not all mean alike."""

from ..likeness import Identity, differences
from . import hosts
from .job import Job
from .options import Control


def check_same_job(job: Job, control: Control, identity: Identity) -> None:
    if hosts.count() == 1:
        return
    steps = job.stages[-1].steps
    course = {
        "steps or budget": (job.budget, [stage.steps for stage in job.stages]),
        "rtol or atol": [float(x or 0) for x in (control.rtol, control.atol)],
        "trace": control.traced_steps(steps),
        "checkpoint": (control.checkpoint is None, control.checkpoint_every is None),
        "the devices' memory": [stage.tiling(job.theta0) for stage in job.stages],
    }
    digests = {**identity.digests, **{name: str(value) for name, value in course.items()}}
    check_same_call(digests, identity.sketches)


def check_same_call(digests: dict[str, str], sketches: str) -> None:
    first, *others = (Identity(*x) for x in hosts.json_from_each([digests, sketches]))
    for index, other in enumerate(others, 1):
        if changed := differences(other, first):
            raise ValueError(
                f"The hosts share one job, but host {index} differs from the first in "
                f"{', '.join(changed)}. Make the same call on all of them. To give each a job of "
                "its own, call inside `with jax.default_device(jax.local_devices()[0]):`."
            )
