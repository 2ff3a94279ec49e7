"""How a one-call task splits its budget. The plan depends on sizes alone, never on the function."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .. import checks
from ..backend import platform
from ..search.effort import LARGEST_PLAIN, batch_for, power_below

FEWEST_REPLICATES = 7
"""Longer runs of Sobol points are more accurate, but fewer of them give a noisier error bar."""
SMALLEST_BUDGET = 32
ADAPTING_STEPS = (14, 18)
"""The batches that adaptation is planned for: an eighth of the budget, within these."""
MOST_PLANNED, MOST_SPENT = 0.45, 0.7
"""Shares of the budget. A search may overrun its plan, and the estimate then has fewer steps."""


class Plan(NamedTuple):
    replicates: int
    batch: int
    steps: int
    """Of each replicate, if adaptation keeps to its plan."""
    adapting_batch: int
    """For a method that the user chose."""
    planned: int
    """The evaluations that adaptation can spend at no cost to the estimate."""
    most: int


def make_plan(budget: int, dim: int, kind: str, options: Mapping[str, Any]) -> Plan:
    adapt, replicates, batch = _read_split(options)
    # A step of the engine gains nothing from outgrowing the cache.
    size = min(batch_for(budget, dim, kind), 2048 if dim <= LARGEST_PLAIN else 4096)
    fewest, most = (steps * size for steps in ADAPTING_STEPS)
    if adapt is None:
        reserved = min(max(budget / 8, fewest), MOST_PLANNED * budget, most) * (budget >= 4 * size)
    elif 0 < (reserved := adapt * budget) < size:
        raise ValueError(f"adapt={adapt} is less than one batch of {size}: raise it, or pass 0.")

    # Sobol points are at their best in runs whose length is a power of two.
    available = int(budget - reserved)
    length = min(power_below(available / (replicates or FEWEST_REPLICATES)), 2**31)
    count = replicates or available // length
    if batch is None:
        batch = min(size if platform.on_cpu() else 2**16, max(length // 2, 1))
    if replicates:
        length = min(available // count, 2**32)
    if count * batch > available:
        raise ValueError(
            f"chains * batch is {count * batch:,}, but the budget leaves {available:,} for the "
            "estimate. Raise budget, or lower chains, batch or adapt."
        )
    steps = max(length // batch, 1)
    if adapt is not None or not reserved:
        return Plan(count, batch, steps, size, int(reserved), int(reserved))
    planned = budget - count * steps * batch
    limit = max(min(int(MOST_SPENT * budget), budget - count * batch), planned)
    return Plan(count, batch, steps, size, planned, limit)


def adapting_steps(plan: Plan) -> int:
    """For a method that the user chose, which cannot tell when it has done."""
    steps = plan.planned // plan.adapting_batch
    return steps if plan.planned == plan.most else min(steps, ADAPTING_STEPS[1])


def _read_split(options: Mapping[str, Any]) -> tuple[Any, int | None, int | None]:
    adapt, chains, batch = (options.get(name) for name in ("adapt", "chains", "batch"))
    if adapt is not None and not checks.number("adapt", adapt, inclusive=True) < 1:
        raise ValueError(f"adapt is the share of the budget that adapts: below 1, got {adapt}.")
    return (
        adapt,
        None if chains is None else checks.count("chains", chains, high=2**31),
        None if batch is None else checks.count("batch", batch, high=2**30),
    )
