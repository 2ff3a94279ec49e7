"""When a result cannot be trusted, and what to do about it."""

from collections.abc import Mapping
from typing import Any

from .pooling import Summary

FEWEST_EFFECTIVE = 50
LARGEST_SHARE = 0.8
HEAVY_INDEX = 0.55
HEAVY_SHARE = 0.03
LARGEST_DISAGREEMENT = 4.0
LARGEST_DRIFT = 4.0

_MORE = "spend more evaluations"
MESSAGES = {
    "not_finite": "The function returned NaN or infinity, so there is no estimate. Run the same "
    "call outside jit to see an offending point.",
    "nothing_seen": "Nothing non-zero was seen, so the estimate of 0 may only mean that the mass "
    "was missed. Start from a wider or better placed theta0, give a rare event to am.probability "
    f"as a graded function, or {_MORE}.",
    "few_dominate": "A few samples dominate (the effective sample size is {ess:.3g}, and the "
    "largest sample holds {share:.0%} of the variance), so the error bar cannot be trusted. Use "
    f"the default method or a wider family, restart from this result with theta0=, or {_MORE}.",
    "heavy_tail": "The variance looks infinite (the weights' Pareto tail index is {k:.2f}, above "
    "0.5), so the error bar is too small. Use a family with wider tails, such as one that adapts "
    "its scale or a defensive mixture, or a smaller step size.",
    "chains_disagree": "The chains disagree by more than their own errors allow: some are stuck "
    "far from the mass, or have found different parts of it. Use the default method or a smaller "
    "step size, or a mixture if the mass lies in several regions.",
    "drifting": "Early and late samples disagree: theta is stuck far from the mass, or found it "
    "only late. Use the default method or a smaller step size, or discard a warm-up with warmup=.",
    "unfinished": "Adaptation ended before it reached the event or the peak, so mass may have "
    f"been missed. Check that the function can reach it, or {_MORE}.",
    "out_of_reach": "Some of the mass lies further into an input's tail than that input can be "
    "represented, or the integral diverges. Turn on JAX's x64 mode, or rescale the input.",
}
TOLERANCE_MISSED = (
    "The run ended before its tolerance was met. Allow more evaluations or time, or give atol if "
    "the answer may be zero."
)


def faults(summary: Summary, notes: Mapping[str, Any]) -> dict[str, Any]:
    """A boolean for each key of MESSAGES that applies to this kind of run."""
    seen, share = summary.ess > 0, summary.top_share
    few = (summary.ess < FEWEST_EFFECTIVE) | (share > LARGEST_SHARE)
    beyond = notes.get("beyond", 0 * share[..., 0])[..., None]
    return {
        "not_finite": (summary.chain_values != summary.chain_values).any((-2, -1)),
        "nothing_seen": (summary.ess == 0).all(-1),
        "few_dominate": (seen & few).any(-1),
        "heavy_tail": ((summary.pareto_k > HEAVY_INDEX) & (share > HEAVY_SHARE)).any(-1),
        "chains_disagree": (summary.disagreement > LARGEST_DISAGREEMENT).any(-1),
        "drifting": (abs(summary.drift) > LARGEST_DRIFT).any(-1),
        "out_of_reach": ((beyond > 1e-5) & (beyond * abs(summary.value) > summary.stderr)).any(-1),
        **{name: notes[name] for name in MESSAGES if name in notes},
    }


def is_reliable(summary: Summary, notes: Mapping[str, Any]) -> Any:
    return sum(faults(summary, notes).values()) == 0


def explain(summary: Summary, notes: Mapping[str, Any]) -> list[str]:
    figures = {
        "ess": min(summary.ess[summary.ess > 0], default=0),
        "share": min(summary.top_share.max(), 1),
        "k": summary.pareto_k.max(),
    }
    found = faults(summary, notes)
    return [MESSAGES[name].format(**figures) for name in found if found[name].any()]
