"""Refusing a run that cannot fit, before any long work."""

import jax

from .. import arrays
from ..backend import platform
from .job import Job

_STATE_COPIES = 5
"""The old chains, the new ones, their shares on the way in and out, and the summary."""
_TEMPORARIES = 6


def check_fits(job: Job, trace_rows: int) -> None:
    available = platform.memory()
    for stage in job.stages:
        outputs, itemsize = stage.estimator.integrand.outputs, arrays.real().itemsize
        state = stage.estimator.covariance * outputs**2
        if available is None or state * itemsize < available:
            state = arrays.size(jax.tree.leaves(stage.start(job.theta0)))
        width, stretch = stage.tiling(job.theta0)
        at_once = min(-(-stage.chains // width), platform.cores()) * width * stretch
        numbers = (
            _STATE_COPIES * stage.chains * state
            + _TEMPORARIES * at_once * stage.numbers_per_step(job.theta0)
            + 2 * trace_rows * stage.chains * (arrays.size(job.theta0) + 4 * outputs)
        )
        if available is not None and numbers * itemsize > available:
            raise MemoryError(
                f"This run needs about {numbers * itemsize / 2**30:,.1f} GiB for {stage.chains:,} "
                f"chains that each draw {stage.estimator.batch:,} points at a time, but there are "
                f"{available / 2**30:,.1f} GiB. Use fewer inputs or outputs, or pass fewer chains, "
                "a smaller batch or a shorter trace; am.merge pools separate runs."
            )
