"""Refusing a run that cannot fit, before any long work."""

from .. import arrays
from ..backend import host_memory, platform
from . import hosts
from .host_runner import HostRunner
from .job import Job, Stage
from .placement import Runner

_HOST_COPIES = 3
"""The chains as they are fetched, as a checkpoint brought them, and in the summary."""


def check_sizes(job: Job, trace_rows: int) -> None:
    """By the least that the run could need, so that nothing absurd is compiled."""
    itemsize = arrays.real().itemsize
    for stage in job.stages:
        outputs = stage.estimator.integrand.outputs
        _check(stage, stage.estimator.covariance * outputs**2 * itemsize, on_host=True)
        shared = stage.estimator.shares_theta * arrays.size(job.theta0)
        state = stage.chains * (arrays.size(stage.start(job.theta0)) - shared)
        trace = 2 * trace_rows * stage.chains * (arrays.size(job.theta0) + 4 * outputs)
        _check(stage, (_HOST_COPIES * state + shared + trace) * itemsize, on_host=True)
        step = shared + stage.numbers_per_step(job.theta0)
        _check(stage, (state // len(platform.devices()) + step) * itemsize, platform.on_cpu())


def check_program(stage: Stage, runner: Runner | HostRunner) -> None:
    """By XLA's own account of the compiled loop."""
    _check(stage, runner.bytes_needed(), on_host=platform.on_cpu(), has_begun=True)


def check_paths(numbers: int) -> None:
    needed, available = numbers * arrays.real().itemsize, host_memory.available(is_all_free=False)
    if available is not None and needed > available:
        raise MemoryError(
            f"These paths need about {needed / 2**30:,.1f} GiB, but {available / 2**30:,.1f} GiB "
            "are free. Ask for fewer, or use weighted_samples, which keeps only their last states."
        )


def _check(stage: Stage, needed: int, on_host: bool, has_begun: bool = False) -> None:
    # What is free changes. That must neither end a run in its middle, nor end it on one host alone.
    is_all_free = has_begun or hosts.count() > 1
    available = (
        host_memory.available(is_all_free=is_all_free) if on_host else platform.device_memory()
    )
    if available is not None and needed > available:
        raise MemoryError(
            f"This run needs about {needed / 2**30:,.1f} GiB on each "
            f"{'host' if on_host else 'device'} for {stage.chains:,} chains that each draw "
            f"{stage.estimator.batch:,} points at a time, but {available / 2**30:,.1f} GiB "
            "are free. Use fewer inputs or outputs, or pass fewer chains, a smaller batch or a "
            "shorter trace; am.merge pools separate runs."
        )
