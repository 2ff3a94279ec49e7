"""First calls in a new process, repeated calls, and the budget at which a first call wins.

python -m benchmarks.cold
"""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import adamc_jax as am

from . import peers, plain
from .accuracy import ours, theirs
from .common import header, in_new_process, row, seconds, set_up, side_by_side
from .suites import integrals, reliability

NORMALS = am.StandardNormal(10)
CALLS = {
    "plain quadrilateral": lambda key: plain.quadrilateral(jax.random.key(key), 4096, 32),
    "expectation": lambda key: am.expectation(lambda x: jnp.exp(x.mean()), NORMALS, key=key),
    "integrate": lambda key: am.integrate(lambda x: jnp.exp(-9 * x @ x), [(0, 1)] * 10, key=key),
    "probability": lambda key: am.probability(lambda x: 12 - x.sum(), NORMALS, key=key),
    "evidence": lambda key: am.evidence(lambda x: -8 * ((x - 1) ** 2).sum(), NORMALS, key=key),
}


def first_calls():
    header("Call", "First call, s", "Times plain", "Next function, s", "Repeated, s")
    rounds = [[in_new_process(__spec__.name, name).split() for name in CALLS] for _ in range(2)]
    best = np.array(rounds, float).min(0)
    for name, (first, repeated, other) in zip(CALLS, best, strict=True):
        row(
            name,
            f"{first:.1f}",
            f"{first / best[0, 0]:.1f}",
            f"{other:.1f}" * bool(other),
            f"{repeated:.2f}",
        )
    return best[1:, 0].mean()


def in_this_process(name):
    first, repeated = seconds(lambda: CALLS[name](0)), seconds(lambda: CALLS[name](1))
    other = lambda: am.expectation(lambda x: jnp.cos(x.sum() / 3), NORMALS, key=0)
    print(first, repeated, seconds(other) if name == "expectation" else 0)


def overheads():
    """Calls so small that nearly all their time is tracing, checking and summarising."""
    keys, asian, gamma = iter(range(100)), plain.ASIAN, [stats.gamma(2), stats.lognorm(1)]
    calls = {
        "`run`, Asian call, 16 steps": lambda: asian.run(key=next(keys), steps=16),
        "`expectation`, new `args`, budget 128": lambda: am.expectation(
            lambda x, a: a * x[0] / x[1], gamma, key=0, budget=128, args=(1.0 * next(keys),)
        ),
    }
    header("Repeated call", "Milliseconds")
    for name, (_, warm) in zip(calls, side_by_side(*calls.values()), strict=True):
        row(name, f"{1000 * warm:.0f}")


def overtaking(cold_seconds):
    """The budget past which a peer needs longer than our first call to reach our error.

    It extrapolates from the default budget, at the n**-0.5 rate, and at n**-1 for Sobol.
    """
    header(
        "Problem", "Peer", "Its evaluations in our first call's time", "Our budget that matches it"
    )
    for case in (
        integrals.CASES[3],
        integrals.CASES[8],
        reliability.CASES[1],
        reliability.CASES[12],
    ):
        own = ours(case, 10, case.budget)
        for name, peer in peers.PEERS[case.task].items():
            other = theirs(peer, case, 10, case.budget)
            power = 1 if name == "Sobol" else 0.5

            def their_error(time, other=other, power=power):
                return other["error"] * (other["seconds"] / time) ** power

            factors = 2.0 ** np.arange(20)
            ahead = own["error"] / np.sqrt(factors) < their_error(
                cold_seconds + factors * own["seconds"]
            )
            budget = case.budget * factors[ahead][0] if ahead.any() else math.inf
            spent = case.budget * cold_seconds / other["seconds"]
            row(case.name, name, f"{spent:.0e}", "never" if budget == math.inf else f"{budget:.0e}")


if __name__ == "__main__":
    set_up()
    if sys.argv[1:]:
        in_this_process(sys.argv[1])
    else:
        cold_seconds = first_calls()
        overheads()
        overtaking(cold_seconds)
