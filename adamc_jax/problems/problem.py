"""A problem for `am.run`, bundled so that the command line can find it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..arrays import Tree
from ..families.base import Family
from ..methods import Method
from ..results.result import Result
from ..tasks.run import run


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of `am.run` that define a problem, and what is known of its answer."""

    phi: Callable[..., Any]
    log_density: Callable[..., Any]
    family: Family
    constraint: Tree = None
    theta0: Tree = None
    paper_method: Method | None = None
    truth: float | None = None
    optimal_variance: float | None = None
    """V*, the least variance of one sample within the family and the constraint."""

    def run(self, **options: Any) -> Result:
        """`am.run` on this problem."""
        options = {"constraint": self.constraint, "theta0": self.theta0, **options}
        return run(self.phi, self.log_density, self.family, **options)
