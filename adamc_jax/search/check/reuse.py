"""Check a proposal that was found for another event, and that is to be used as it stands.

The new event may have a failure mode that the old one lacked, or one that has moved. Probes find
its design points, and draws around those measure the mass that the proposal leaves out.
"""

import contextlib
import math
from typing import Any

import numpy as np

from ...engine.questions import Outcome
from ...proposals import unpacking
from ...proposals.base import Proposal
from ...proposals.theta import Theta
from ...results.diagnostics import LARGEST_MISS, share_unseen
from ...results.notes import Notes
from ..config import Config
from ..evaluator import Asking, OutOfBudget
from ..explore.base import Exploration, Level
from ..explore.design_sampling import failing_draws
from ..explore.scaled_sigma import ScaledSigma
from ..numerics import Floats, log_normal, log_sum, sobol_uniforms
from ..problem import Problem
from ..sample import shares_above
from ..state import State
from ..tasks import task_for


class ReuseCheck:
    """A `Searcher` that returns the proposal which it was given, and adds to its notes."""

    landmarks = None

    def __init__(self, problem: Problem, config: Config, theta: Theta, notes: Notes) -> None:
        self.problem, self.config, self.theta, self.notes = problem, config, theta, notes
        self.width, self.gradients = config.width, problem.has_gradients

    def blank(self) -> Outcome:
        return Outcome(self.theta, np.zeros((1, 0), self.problem.dtype), self.notes.copy())

    def begin(self, key: Any) -> Asking[Outcome]:
        state = State(self.problem, self.config, task_for(self.problem), np.random.default_rng(key))
        state.target = state.target.replace(complement=bool(self.notes["complement"]))
        outcome = self.blank()
        with contextlib.suppress(OutOfBudget, np.linalg.LinAlgError):
            table = yield from _mass_by_weight(state, unpacking.on_host(self.theta))
            if table is not None:
                table = np.maximum(table, outcome.notes.pop("mass_by_output", 0))
                outcome.notes["mass_by_weight"] = table.max(0).astype(self.problem.dtype)
        return outcome


def _mass_by_weight(state: State, proposal: Proposal) -> Asking[Floats | None]:
    """None if there was no way to look, or if looking was cut short with nothing found."""
    target, rng, context = state.target, state.rng, state.context(state.evaluator.left)
    z, log_q, *_ = proposal.propose(sobol_uniforms(target.dim + 1, context.batch, rng))
    drawn = yield from state.evaluator.evaluate(target, z)
    log_weight = log_normal(z) - log_q - math.log(drawn.size)
    if drawn.score.max() < target.final_level:
        return None
    start = Exploration.starting_from(target, drawn, log_weight, context)
    start = start._replace(levels=(Level(drawn, log_weight, 0.0),), arrived=True)
    found = yield from ScaledSigma().run(start, context)
    if not found.design.size:
        return None
    failing, log_mass = yield from failing_draws(found.design, target, context)
    if not failing.size:
        return None
    log_total = max(start.log_chance, log_sum(log_mass))
    log_ratio = log_normal(failing.z) - log_total - proposal.defended_log_density(failing.z)
    table = shares_above(log_ratio, np.exp(log_mass - log_total))[None]
    has_found = share_unseen(table, state.problem.samples).max() > LARGEST_MISS
    return table if has_found or not (found.is_cut_short or found.has_unexplained_hits) else None
