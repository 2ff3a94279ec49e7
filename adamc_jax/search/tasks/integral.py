"""An expectation, an integral or an evidence."""

import numpy as np

from ...results.notes import Notes
from ..check.truncation import truncated_share
from ..evaluator import Asking
from ..numerics import Floats
from ..sample import Sample
from ..state import State, Task
from ..targets.base import Target
from ..targets.integrand import IntegrandTarget, LogIntegrandTarget


class Integral(Task):
    def first_target(self) -> Target:
        problem = self.problem
        return (LogIntegrandTarget if problem.returns == "log" else IntegrandTarget)(
            dim=problem.space.dim,
            has_gradients=problem.has_gradients,
            difference_step=np.finfo(problem.dtype).eps ** 0.45,
            log_units=np.zeros(problem.outputs),
        )

    def truncated_share(self, state: State, sample: Sample) -> Asking[float]:
        return truncated_share(state.evaluator, state.target, self.problem.space, sample)

    def notes(
        self, state: State, sample: Sample | None, divergence: float, mass_by_weight: Floats
    ) -> Notes:
        outputs = np.arange(self.problem.outputs)
        return {"is_rare": np.isin(outputs, state.target.rare_outputs)} if len(outputs) > 1 else {}
