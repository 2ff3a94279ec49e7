"""The search, in outline. `Survey` has the verbs, and shares the evaluations out between them."""

from typing import Any

import numpy as np

from ..engine.questions import Outcome
from .brief import Brief
from .surrogate.rehearsal import rehearse
from .survey import Survey
from .tails.survey import TailSurvey
from .target import Asking, OutOfBudget


def search(survey: Survey) -> Asking[None]:
    # 1. Particles and climbs look for the mass, with no fitted density to mislead them.
    party = yield from survey.explore()
    if party is None:
        return
    while party is not None:
        # 2. Each kind of proposal is fitted to what they found, and refined on weighted draws.
        yield from survey.learn_from(party)
        # 3. A fresh party looks for mass that the fit misses. If it finds some, it joins the fit.
        party = yield from survey.check()
    # 4. The kinds get their last fit, and race on Sobol points.
    yield from survey.gather()
    yield from survey.sound_the_tails()
    yield from survey.choose()


def _carried_out(survey: Survey) -> Asking[None]:
    try:
        yield from search(survey)
    except (OutOfBudget, np.linalg.LinAlgError):
        # Any proposal gives an unbiased estimate, so the best one so far is kept, and flagged.
        survey.make_do()


class Search:
    """The search as the engine sees it: a `Searcher`."""

    def __init__(self, brief: Brief) -> None:
        self.brief, self.width, self.gradients = brief, brief.effort.width, brief.gradients
        self._survey = TailSurvey if brief.curve else Survey
        self.landmarks = self.blank().landmarks if brief.is_one_event else None

    def blank(self) -> Outcome:
        return self._survey(self.brief, np.random.default_rng(0)).outcome()

    def begin(self, key: Any) -> Asking[Outcome]:
        survey = self._survey(self.brief, np.random.default_rng(key))
        if self.brief.rehearses and (rehearsed := (yield from rehearse(survey, _carried_out))):
            survey = rehearsed
        else:
            yield from _carried_out(survey)
        # An event whose complement cannot be found is so nearly sure that plain sampling will do.
        return self.blank() if survey.target.complement and survey.unfinished else survey.outcome()
