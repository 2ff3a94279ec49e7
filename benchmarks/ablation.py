"""What each of the search's mechanisms earns: the problems that need it, with it switched off.

python -m benchmarks.ablation [mechanism ...] [--keys 4] [--everywhere]
"""

import argparse
import contextlib
import dataclasses
import importlib
import sys
import time
from math import inf, log
from unittest import mock

import numpy as np

from .common import geometric_mean, header, row, set_up
from .rare import CALLS, SIMULATORS
from .suites import events, fresh, integrals, models, posteriors, reliability, tails

# name: (each constant when off, the problems that --everywhere showed to need it)
MECHANISMS = {
    "Grace for slow levels": ({"explore.anneal.GRACE": 1}, ["regression-21"]),
    "Moves that suit a funnel": (
        {"explore.moves.OUTLIER": 1e12, "explore.moves.STEP_RANGE": (0.67, 0.67)},
        ["funnel-10"],
    ),
    "Settling at the last level": (
        {"explore.anneal.SETTLING": 1},
        ["product-peak-12", "RP63", "funnel-10"],
    ),
    "Looking on for light regions": ({"audit.RAREST": 1, "learner.GROWTH": 1}, ["four-modes-16"]),
    "Following up surprises": (
        {
            "survey.SURPRISE": inf,
            "audit.ALARMING": log(20),
            "roster.HOPELESS": inf,
            "learner.STRAYS": 0,
        },
        ["unbounded-3", "shell-7", "RP8"],
    ),
    "Following a rising mass": ({"learner.DISCOVERY": inf}, ["resonances-6", "rosenbrock-10"]),
    "Even shares in the guide": (
        {"proposals.base.EVENING": 1},
        ["funnel-10"],
    ),
    "Mixtures' thrift and stress": (
        {
            "kinds.base.ROTATED_CORRELATION": 0.003,
            "kinds.base.THRIFT": {"value": 1, "log": 1, "event": 1},
            "kinds.base.STRESSED": (1, 1),
            "kinds.base.EVENT_DOUBT": 0,
        },
        ["many-well-32", "RP8", "labels-4"],
    ),
    "Limits on a mixture's growth": (
        {"fit.clusters.HEADROOM": inf, "fit.clusters.WORK": inf},
        ["rosenbrock-2", "schools-centred-10"],
    ),
    "Guards against overfitting": (
        {
            "kinds.product.MISALIGNED": inf,
            "kinds.shifted.WASTE": inf,
            "kinds.triangular.SETTLED": inf,
            "fit.gaussian.FEWEST_NUMBERS": 0,
            "fit.gaussian.RELATED": 1,
            "fit.clusters.OVERFIT": 1,
        },
        ["many-well-32", "resonances-6"],
    ),
    "Covariances from gradients": ({"fit.gaussian.SMOOTH": 0}, ["two-modes"]),
    "Warps' tails": (
        {"fit.warps.CORE": 1e3, "fit.knots.REACH": 0, "finish.EXACT": 0},
        ["genz-product-peak"],
    ),
    "Warps' restraint": (
        {
            "fit.warps.LEAST_GAIN": 0,
            "fit.warps.EVIDENCE_IF_POOR": 30,
            "fit.warps.LARGEST_RATIO": inf,
            "fit.warps.MATCHING_ROUGHNESS": 0.1,
            "fit.warps.HAT_OVERLAP": 1,
            "fit.warps.SHARE_OF_MISFIT": 0,
            "fit.warps.UNSHOWN_FALL": 1e3,
            "fit.warps.UNSHOWN_RISE": 1e3,
            "fit.warps.DEEPEST": 1e3,
            "fit.warps.WILDEST": 1e9,
            "fit.warps.TAIL_DISCOUNT": 0,
        },
        ["camel-16", "eggbox-2", "labels-4"],
    ),
    "Knots' and bends' restraint": (
        {
            "fit.knots.FOLLOWING": 0,
            "fit.link.CURVATURE": 0,
            "fit.link.SCEPTICISM": 1,
            "fit.link.PENALTY": 1,
            "fit.parents.TAME": 1e6,
            "fit.parents.FLOOR": 0,
            "fit.bends.PROMISING": 0,
            "fit.bends.OUTLYING": 1e6,
        },
        ["many-well-32", "camel-16"],
    ),
    "Insurance in the last fit": (
        {"finish.DOUBT": 0, "finish.SURE": 0, "finish.PREMIUM": 0, "proposals.warped.WIDEST": 1},
        ["resonances-6", "oscillator-32"],
    ),
    "Descents' restraint": (
        {"explore.descend.INERTIA": 0, "explore.descend.STRIDE": 1e3, "explore.descend.PLANES": 2},
        ["dodecahedron-latent", "ruin-200"],
    ),
    "Shifts' shrinkage": (
        {
            "fit.tilts.SCEPTICISM": 1,
            "fit.tilts.SCALES": (0.1, 10),
            "fit.tilts.OVERLAP": 1,
            "kinds.tilted.UNDERSERVED": inf,
        },
        ["down-and-in-250", "ruin-200"],
    ),
    "Steps' restraint": (
        {
            "fit.steps.LEAST_EVIDENCE": 0,
            "fit.steps.LEAST_GAIN": 0,
            "fit.steps.DOUBT": 0,
            "fit.steps.THINNEST": 1e-6,
            "kinds.stepped.SLACK": 1e-9,
        },
        ["dodecahedron-latent", "tandem-queue-100"],
    ),
    "The surrogate's caution": (
        {"surrogate.learn.CAUTION": 0, "surrogate.learn.CUSHION": 0, "surrogate.learn.WARY": 0},
        ["two-dof-8 simulated", "breitung-piecewise simulated"],
    ),
    "Skipping the fits that cannot win": (
        {"survey.NEARLY_EXACT": 0},
        ["genz-gaussian", "product-peak-12", "asian-70"],
    ),
    "Narrowing a tail's bands": (
        {"tails.survey.LEAST_DOUBT": 1.0},
        ["largest-of-20 quantile", "lognormal-50 shortfall"],
    ),
}
FIRST_KEY = 100
"""Not one of those with which the problems above were chosen."""


def every_case():
    suites = posteriors, integrals, reliability, models, fresh, events
    simulated = [
        dataclasses.replace(case.as_black_box(), name=f"{case.name} simulated", budget=CALLS)
        for case in events.CASES
        if case.name in SIMULATORS
    ]
    return [*(case for suite in suites for case in suite.CASES), *simulated, *tails.cases()]


@contextlib.contextmanager
def switched_off(constants):
    """In its own module, and in each one that has imported it."""
    with contextlib.ExitStack() as stack:
        for path, off in constants.items():
            home, _, name = path.rpartition(".")
            home = home if home.startswith("proposals.") else f"search.{home}"
            value = getattr(importlib.import_module(f"adamc_jax.{home}"), name)
            for title, module in list(sys.modules.items()):
                if (
                    title.startswith(("adamc_jax.search", "adamc_jax.proposals"))
                    and vars(module).get(name) is value
                ):
                    stack.enter_context(mock.patch.object(module, name, off))
        yield


def measure(case, keys):
    """The typical error, the CPU seconds, and the runs that were flagged or six errors out."""
    start = time.process_time()
    results = [case.solve(FIRST_KEY + key, budget=min(case.budget, 2**17)) for key in range(keys)]
    errors, bars = np.reshape(
        [[abs(case.error(r)) for r in results], [r.log_stderr for r in results]], (2, keys, -1)
    )
    bad = np.sum((errors > 6 * bars).any(1) | [not r.reliable for r in results])
    typical = geometric_mean(np.fmin(np.hypot(errors, bars), 1).ravel() + 1e-9)
    return typical, time.process_time() - start, bad


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--keys", type=int, default=4)
    parser.add_argument("--everywhere", action="store_true", help="on every problem")
    flags = parser.parse_args()
    set_up()
    header("Without", "Times the error", "Times the time", "More runs in doubt", "Worst hit")
    usual, every = {}, every_case()
    for name in flags.mechanisms:
        (constants, needing), found = MECHANISMS[name], []
        cases = [case for case in every if flags.everywhere or case.name in needing]
        for case in cases:
            if case.name not in usual:
                case.solve(0, budget=min(case.budget, 2**17))
                usual[case.name] = measure(case, flags.keys)
            with switched_off(constants):
                without = measure(case, flags.keys)
            error, seconds, bad = usual[case.name]
            found.append((without[0] / error, without[1] / seconds, without[2] - bad))
        error, seconds, bad = np.array(found).T
        means = (f"{geometric_mean(x):.3g}" for x in (error, seconds))
        row(name, *means, f"{bad.sum():.0f}", cases[error.argmax()].name)


if __name__ == "__main__":
    main()
