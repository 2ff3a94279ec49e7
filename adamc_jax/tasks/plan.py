"""How a one-call task splits its budget. The plan depends on sizes alone, never on the function."""

import math
from typing import NamedTuple

from ..backend import platform
from ..methods.search import Schedule

FEWEST_REPLICATES = 7
"""Longer runs of Sobol points are more accurate, but fewer of them give a noisier error bar."""
SMALLEST_BUDGET = 32
SMALLEST_BATCH = 64
LARGEST_PLAIN = 10
"""Up to this dimension a covariance shows the directions that matter, without gradients."""


class Plan(NamedTuple):
    replicates: int
    batch: int
    steps: int
    """Of each replicate, if the search keeps to its plan."""
    search_batch: int
    schedule: Schedule
    gradients: int
    """In each step of the search."""


def power_below(x: float) -> int:
    return 2 ** max(math.floor(math.log2(max(x, 1))), 0)


def search_batch(budget: int, dim: int, sharp: bool) -> int:
    """`sharp` is for an event or a posterior, whose levels need more points in many dimensions."""
    size = power_below(budget**0.66 / 1.9) * (2 if sharp and dim > LARGEST_PLAIN else 1)
    return min(max(size, SMALLEST_BATCH), 2048 if dim <= LARGEST_PLAIN else 4096)


def proposal_shape(dim: int, batch: int, kind: str) -> tuple[int, int, bool]:
    """The directions and components that a search has the points to fit, and whether it rotates."""
    components = min(max(batch // 16, 4), 20)
    if dim <= LARGEST_PLAIN and (kind != "event" or 2 * dim * (dim + 3) <= batch):
        return dim, components, False
    if kind == "log":
        return min(dim, round(math.sqrt(2 * batch)), 64), components, True
    return min(dim, round(math.sqrt(batch / 2)), batch // 24, 32), components, True


def make_plan(
    budget: int,
    dim: int,
    size: int,
    *,
    adapt: float | None,
    replicates: int | None,
    batch: int | None,
    rotates: bool,
    autodiff: bool,
    event: bool,
) -> Plan:
    """`size` is the search's batch."""
    gradients = min(size // 8, 128) if autodiff else size // (2 * dim + 2)
    gradients *= rotates and gradients >= 4
    step_cost = size + gradients * (1 if autodiff else dim + 1)
    if adapt is None:
        reserved = min(max(budget / 8, 14 * step_cost), 0.45 * budget, 18 * step_cost)
        reserved *= budget >= 4 * step_cost
    else:
        reserved = adapt * budget
        if 0 < reserved < step_cost:
            raise ValueError(
                f"adapt={adapt} is less than one batch of {step_cost}: raise it, or pass 0."
            )

    # Sobol points are at their best in runs whose length is a power of two.
    available = int(budget - reserved)
    length = min(power_below(available / (replicates or FEWEST_REPLICATES)), 2**31)
    count = replicates or available // length
    if batch is None:
        # With the search's batch, one compiled program serves both stages.
        batch = min(size if platform.on_cpu() else 2**16, max(length // 2, 1))
    if replicates:
        length = min(available // count, 2**32)
    if count * batch > available:
        raise ValueError(
            f"chains * batch is {count * batch:,}, but the budget leaves {available:,} for the "
            "estimate. Raise budget, or lower chains, batch or adapt."
        )
    steps = max(length // batch, 1)

    planned = min((budget - count * steps * batch) // step_cost, 18) if reserved else 0
    most = min(int(0.7 * budget), budget - count * batch, 128 * step_cost) // step_cost
    if adapt is not None:
        planned = most = int(reserved // step_cost)
    racing = 7 if planned >= 18 else 5 if budget >= 2**14 else 0 if event else 3
    schedule = Schedule(
        planned, max(most, planned) * bool(reserved), 4 if budget >= 2**14 else 2, racing
    )
    return Plan(count, batch, steps, size, schedule, gradients)
