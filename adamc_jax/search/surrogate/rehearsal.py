"""A search that asks the surrogate, for a function whose calls are too few to search with."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...proposals import unpacking
from ..brief import Brief
from ..effort import MOST_CALLS, REHEARSAL, make_effort
from ..explore.descend import descend
from ..survey import Survey
from ..target import Asking, OutOfBudget, Points, Target, answered
from ..weighted import resample
from .learn import Surrogate, learn_surrogate

SECOND_TRY = 3
"""A search of the real function takes over from a poor model, if it can spend this much more."""


def rehearse(real: Survey, search: Callable[[Survey], Asking[None]]) -> Asking[Survey | None]:
    """A finished survey of the surrogate, or None if the real one had better go ahead."""
    brief, target, effort = real.brief, real.target, real.effort
    earlier = brief.earlier and unpacking.on_host(brief.earlier)
    allowance = min(effort.planned, MOST_CALLS)
    model = None
    with contextlib.suppress(OutOfBudget, np.linalg.LinAlgError):
        model = yield from learn_surrogate(target, allowance, effort.exact, earlier, real.rng)
    if model is None:
        return None
    survey = Survey(_for_surrogate(brief), real.rng)
    survey.target.may_swap = False
    answered(search(survey), model.roomy())
    if not (survey.learner.rounds and model.can_vouch(survey.learner.log_mass)):
        if target.left > SECOND_TRY * target.spent:
            return None
        survey.unchecked = True
    survey.target.stepped, survey.target.complement = target.stepped, target.complement
    _take_stock(survey, model)
    return survey


def _for_surrogate(brief: Brief) -> Brief:
    effort = make_effort(REHEARSAL, brief.room.dim, "event", True, REHEARSAL // 4, REHEARSAL, False)
    return brief._replace(gradients=True, effort=effort)


def _take_stock(survey: Survey, model: Surrogate) -> None:
    """The witnesses are all the points that may fail, and the design points the best guess's."""
    z = model.suspects[:, resample(model.chances, model.suspects.shape[1])]
    survey.witnesses = [Points(z, np.zeros(z.shape[1]), z[:0])]
    if (design := survey.atlas.design).size:
        guess, margin = (
            Target("event", len(z), gradients=True, width=1, most=2**31),
            model.best_guess(),
        )
        starts = answered(guess.evaluate(design.z), margin)
        survey.atlas.design = answered(descend(guess, starts, guess.most, survey.rng), margin)
