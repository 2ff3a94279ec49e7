"""First calls in a new process, and repeated calls.

python -m benchmarks.cold
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import adamc_jax as am

from . import plain
from .common import header, in_new_process, row, seconds, set_up, side_by_side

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


if __name__ == "__main__":
    set_up()
    if sys.argv[1:]:
        in_this_process(sys.argv[1])
    else:
        first_calls()
        overheads()
