"""When a result cannot be trusted, and what to do about it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend.settings import with_usual_settings
from .pooling import Summary, Unseen, rounding
from .records import Position

FEWEST_EFFECTIVE = 50
LARGEST_SHARE = 0.8
HEAVY_INDEX = 0.55
HEAVY_SHARE = 0.03
LARGEST_DISAGREEMENT = 4.0
LARGEST_DRIFT = 4.0
WEIGHT_OCTAVES = 48
UNSEEN = 20
"""Mass whose weight is over (samples / UNSEEN) times the mean is drawn too seldom to count on: a
twentieth of the whole would get one draw."""
LARGEST_MISS = 0.01
"""A smaller missed share only widens the error bar, as does one that is not most of that bar."""


class Message(NamedTuple):
    cause: str
    for_run: str
    """The remedy, for a user of `run`."""
    for_task: str | None = None
    """The remedy for a user of a one-call task, where it differs."""


_MORE = "spend more evaluations"
_RESHAPE = (
    "Raise budget. If that does not help, make the target simpler: write a hierarchical model in "
    "its non-centred form, order interchangeable parameters, or split the problem into parts."
)
MESSAGES = {
    "not_finite": Message(
        "The function returned NaN or infinity, so there is no estimate.",
        "Run the same call outside jit to see an offending point.",
    ),
    "nothing_seen": Message(
        "Nothing non-zero was seen, so the estimate of 0 may only mean that the mass was missed.",
        "Start from a wider or better placed theta0, give a rare event to am.probability as a "
        f"graded function, or {_MORE}.",
        "If the function underflows, return its logarithm and pass log=True. Give a rare event to "
        "am.probability as a graded margin. Otherwise raise budget.",
    ),
    "open_ended": Message(
        "Too few samples fell beyond a threshold or a quantile, so that value is only a bound.",
        "If f can go no further, the value is right. Otherwise raise budget, and let f change "
        "gradually on the way there.",
    ),
    "few_dominate": Message(
        "A few samples dominate (the effective sample size is {ess:.3g}, and the largest sample "
        "holds {share:.0%} of the variance), so the error bar cannot be trusted.",
        "Use the default method or a wider family, restart from this result with theta0=, or "
        f"{_MORE}.",
        _RESHAPE,
    ),
    "heavy_tail": Message(
        "The variance looks infinite (the weights' Pareto tail index is {k:.2f}, above 0.5), so "
        "the error bar is too small.",
        "Use a family with wider tails, such as one that adapts its scale or a defensive mixture, "
        "or a smaller step size.",
        "Raise budget, and check that the integral is finite.",
    ),
    "chains_disagree": Message(
        "The chains disagree by more than their own errors allow: some are stuck far from the "
        "mass, or have found different parts of it.",
        "Use the default method or a smaller step size, or a mixture if the mass lies in several "
        "regions.",
        _RESHAPE,
    ),
    "drifting": Message(
        "Early and late samples disagree: theta is stuck far from the mass, or found it only late.",
        "Use the default method or a smaller step size, or discard a warm-up with warmup=.",
        _RESHAPE,
    ),
    "unfinished": Message(
        "Adaptation ended before it reached the event or the peak, so mass may have been missed.",
        "Check that the function can reach it, or allow more with budget, adapt or time_limit.",
    ),
    "unchecked": Message(
        "The search ran out of evaluations before it could rule out other regions of mass, so "
        "there may be more.",
        _RESHAPE,
    ),
    "missed_mass": Message(
        "The proposal seems to miss {missed:.1%} of the mass: independent particles found it where "
        "the estimate's points almost never go. The estimate may be that much too small.",
        _RESHAPE,
    ),
    "out_of_reach": Message(
        "Some of the mass lies further into an input's tail than that input can be represented. "
        "The mean may not exist, as when an integral diverges.",
        "Check that it is finite. If it is, {precision}move any singularity to zero or rescale the "
        "input.",
    ),
    "rough_table": Message(
        "An input's own formulas have too few digits in the tail where the mass lies, which may "
        "put the estimate out by {table:.0%}.",
        "Give that distribution an accurate _pdf or _sf.",
    ),
    "old_table": Message(
        "The run was begun by an earlier release, whose table for one input was too rough.",
        "For an error bar that can be trusted, start again with another checkpoint path.",
    ),
    "rounding": Message(
        "The function's logarithm is so large that rounding may put the estimate out by "
        "{rounding:.2g} in the log.",
        "To keep more digits, {precision}leave large constants out of the logarithm.",
    ),
}
GRADE_THE_MARGIN = (
    "g takes only a few values, so it hardly shows how near a point is to failing. Grade it: give "
    "each yes-or-no part a continuous strength, such as a normal less norm.ppf(its chance of "
    "failing), and return the minimum over parts in series and the maximum over parts in parallel."
)
"""Follows any other warning about an event with a flat or stepped margin."""
TOLERANCE_MISSED = (
    "The run ended before its tolerance was met. Allow more evaluations or time, or give atol if "
    "the answer may be zero."
)


@with_usual_settings
def share_unseen(mass_by_weight: Any, samples: Any) -> Any:
    """From the share of the mass whose weight is over 1, 2, 4, ... times the mean."""
    marks = UNSEEN * 2.0 ** np.arange(WEIGHT_OCTAVES, dtype=mass_by_weight.dtype)
    # With a handful of samples, ordinary weights would count too.
    beyond = (marks >= (samples + np.zeros((), marks.dtype))[..., None]) & (marks > UNSEEN**2)
    return (mass_by_weight * beyond.astype(marks.dtype)).max(-1)


def missed_mass(position: Position) -> Any:
    """None if no search has checked the proposal."""
    table = position.notes.get("mass_by_weight")
    return None if table is None else share_unseen(table, position.samples)


@with_usual_settings
def unseen_by(position: Position) -> Unseen:
    notes = position.notes
    systematic = notes.get("beyond", 0.0) + notes.get("table_error", 0.0)
    if (table := notes.get("mass_by_output", notes.get("mass_by_weight"))) is None:
        return Unseen(systematic=systematic)
    table = table.reshape(-1, WEIGHT_OCTAVES)
    mass = table[:, :-1] - table[:, 1:]
    one_draw = 2.0 ** np.arange(WEIGHT_OCTAVES - 1, dtype=table.dtype) / (position.samples + 1)
    # An octave that expects under one draw can do no worse than go missing.
    least = (mass + one_draw - abs(mass - one_draw)) / 2
    square = (mass * least * (one_draw < 1 / UNSEEN)).sum(1)
    return Unseen(share_unseen(table, position.samples), square, systematic)


def _eps(position: Position) -> float:
    return float(np.finfo(position.state.moments.totals.dtype).eps)


def faults(summary: Summary, position: Position) -> dict[str, Any]:
    """A boolean for each key of MESSAGES that applies to this kind of run."""
    notes, missed = position.notes, missed_mass(position)
    seen, share = summary.ess > 0, summary.top_share
    few = (summary.ess < FEWEST_EFFECTIVE) | (share > LARGEST_SHARE)
    beyond, table = (
        notes.get(name, 0 * share[..., 0])[..., None] for name in ("beyond", "table_error")
    )
    size = abs(summary.value) if summary.magnitude is None else summary.magnitude
    relative_error = summary.stderr / (abs(summary.value) + (summary.value == 0))
    missed = (0 * share[..., 0] if missed is None else missed)[..., None]
    return {
        "not_finite": (summary.chain_values != summary.chain_values).any((-2, -1)),
        "nothing_seen": (summary.ess == 0).all(-1) & ("empty" not in notes) & (not summary.reading),
        **({"open_ended": (summary.reading["open"] > 0).any(-1)} if summary.reading else {}),
        "few_dominate": (seen & few).any(-1),
        "heavy_tail": ((summary.pareto_k > HEAVY_INDEX) & (share > HEAVY_SHARE)).any(-1),
        "chains_disagree": (summary.disagreement > LARGEST_DISAGREEMENT).any(-1),
        "drifting": (abs(summary.drift) > LARGEST_DRIFT).any(-1),
        "missed_mass": ((missed > LARGEST_MISS) & (missed > 0.9 * relative_error)).any(-1),
        "out_of_reach": ((beyond > 1e-5) & (beyond * size > summary.stderr / 2)).any(-1),
        "rough_table": (table > LARGEST_MISS).any(-1),
        "rounding": (rounding(summary.exponent, _eps(position), True) > LARGEST_MISS).any(-1),
        **{name: notes[name] for name in MESSAGES if name in notes},
    }


@with_usual_settings
def is_reliable(summary: Summary, position: Position) -> Any:
    return sum(faults(summary, position).values()) == 0


def explain(summary: Summary, position: Position, task: str) -> list[str]:
    figures = {
        "ess": min(summary.ess[summary.ess > 0], default=0),
        "share": min(summary.top_share.max(), 1),
        "k": summary.pareto_k.max(),
        "missed": np.max(missed_mass(position) if "mass_by_weight" in position.notes else 0),
        "table": np.max(position.notes.get("table_error", 0)),
        "rounding": rounding(summary.exponent, _eps(position), True).max(),
        "precision": "turn on JAX's x64 mode, or " * (_eps(position) > math.ulp(1)),
    }
    found = [MESSAGES[name] for name, fires in faults(summary, position).items() if fires.any()]
    return [
        f"{cause} {for_run if task == 'run' else for_task or for_run}".format(**figures)
        for cause, for_run, for_task in found
    ] + [GRADE_THE_MARGIN] * bool(found and np.any(position.notes.get("stepped")))
