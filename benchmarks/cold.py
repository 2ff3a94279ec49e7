"""First calls in a new process, and repeated calls. There is no compilation cache on disk.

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

NORMALS, CUBE = am.StandardNormal(10), [(0, 1)] * 10
TASKS = {
    "expectation": (am.expectation, lambda x: jnp.exp(x.mean()), NORMALS),
    "integrate": (am.integrate, lambda x: jnp.exp(-9 * x @ x), CUBE),
    "probability": (am.probability, lambda x: 12 - x.sum(), NORMALS),
    "evidence": (am.evidence, lambda x: -8 * ((x - 1) ** 2).sum(), NORMALS),
    "shortfall": (am.shortfall, lambda x: x.sum(), NORMALS, 0.999),
}
PLAIN = "plain quadrilateral"
SMALLER_BUDGET = 50_000


def first_calls():
    names = PLAIN, *TASKS
    rounds = [[in_new_process(__spec__.name, name).split() for name in names] for _ in range(3)]
    best = np.array(rounds, float).min(0)
    header("Call", "First, s", "Times plain", "Repeated, s", "New budget over repeated", "Next, s")
    row(PLAIN, f"{best[0, 0]:.2f}", "1.00", f"{best[0, 1]:.2f}", "", "")
    for name, (first, repeated, smaller, other) in zip(TASKS, best[1:], strict=True):
        figures = first, first / best[0, 0], repeated, smaller / repeated, other
        row(name, *(f"{figure:.2f}" for figure in figures))


def in_this_process(name):
    """The first call, a repeated one, one with a new budget, and one with another function."""
    if name == PLAIN:
        scan = lambda: plain.quadrilateral(jax.random.key(0), 4096, 32)
        print(seconds(scan), seconds(scan), 0, 0)
        return
    task, function, *rest = TASKS[name]
    calls = [
        lambda: task(function, *rest, key=0),
        lambda: task(function, *rest, key=1),
        lambda: task(function, *rest, key=1, budget=SMALLER_BUDGET),
        lambda: task(lambda x: function(x[::-1]), *rest, key=0),
    ]
    print(*map(seconds, calls))


def overheads():
    """Calls so small that nearly all their time is tracing, checking and summarising."""
    keys, asian, gamma = iter(range(100)), plain.ASIAN, [stats.gamma(2), stats.lognorm(1)]
    tail = am.shortfall(jnp.sum, NORMALS, 0.999, key=0)
    calls = {
        "`run`, Asian call, 16 steps": lambda: asian.run(key=next(keys), steps=16),
        "`expectation`, new `args`, budget 128": lambda: am.expectation(
            lambda x, a: a * x[0] / x[1], gamma, key=0, budget=128, args=(1.0 * next(keys),)
        ),
        "`weighted_samples` of a shortfall, about 10,000": lambda: tail.weighted_samples(
            0, 10_000 + next(keys)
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
