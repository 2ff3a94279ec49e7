"""When to stop before the budget is spent."""

from typing import Any

import numpy as np

from ..results import diagnostics
from ..results.records import Position, as_asked, in_units
from .job import Job
from .options import Control

FEWEST_SAMPLES, FEWEST_CALLS = 2048, 256
"""A smaller sample can hardly show that it is trustworthy. A black box's are dear, so fewer do."""


def next_check(job: Job, position: Position, stretch: int) -> int:
    """The next step at which tolerances are tested. A fixed grid keeps runs repeatable."""
    stage = job.stages[position.stage]
    per_step = stage.evaluations_per_step // job.problems
    dear, check = stage.estimator.integrand.calls_host, 1
    fine = dear or stage.estimator.noise.independent
    while check <= position.step or check * per_step < (FEWEST_CALLS if dear else FEWEST_SAMPLES):
        # Sobol points are at their best at powers of two.
        gap = check // 4 if fine and check >= 4 * stretch else check
        check += gap // stretch * stretch or gap
    return check


def tolerance_met(job: Job, position: Position, control: Control, margin: bool) -> Any:
    """For each problem, whether it is reliable, and every standard error is within tolerance."""
    if not control.has_tolerance:
        return np.False_
    sampling = job.sampling(position)
    summary, position = job.summary(position), job.as_reported(position)
    asked = as_asked(summary, position)
    allowed = (control.rtol or 0) * np.abs(asked.value)
    allowed = np.maximum(allowed, in_units(np.float64(control.atol or 0), -asked.exponent))
    # An error bar from a few replicates is itself noisy. Stopping on a lucky one would break
    # its coverage, so it must be met with a margin.
    chains = summary.chain_values.shape[-2]
    if margin and not sampling.independent:
        allowed /= 1 + 1 / np.sqrt(2 * sampling.freedom(chains))
    return np.all(asked.stderr <= allowed, -1) & diagnostics.is_reliable(
        summary, position, job.task
    )
