"""The seconds that it takes to reach a given error, from cold and from warm, beside the peers.

python -m benchmarks.to_accuracy [problem ...]

Each solver's budget is doubled until its RMS error is within the goal. That budget is then timed in
a new process: a first run, which includes our compilation and nobody's imports, and a second one.
"""

import importlib
import math
import sys
from typing import NamedTuple

from . import peers
from .common import header, in_new_process, row, seconds, set_up
from .suites import growth, integrals, reliability

GOALS = {
    "genz-gaussian": (1e-3, 1e-5, 1e-6),
    "genz-oscillatory": (1e-3, 1e-5, 1e-6),
    "RP22": (1e-2, 1e-3, 1e-4),
    "four-branch": (1e-2, 1e-3, 1e-4),
    "growth-ode": (1e-2, 1e-3),
}
CASES = {case.name: case for suite in (integrals, reliability, growth) for case in suite.CASES}
BUDGETS = [2**power for power in range(11, 25)]
SEEDS = 5
PATIENCE = 4
"""In seconds. A peer whose runs take this long gets no larger budget."""
OURS = "adamc_jax"


class Time(NamedTuple):
    missed: bool
    """If so, the times are of the largest run that was tried."""
    cold: float
    warm: float
    solver: str

    def text(self, name):
        return f"{'over ' * self.missed}{getattr(self, name):.2g}"


def estimate(solver, case, seed, budget):
    if solver == OURS:
        return case.solve(seed, budget=budget).value
    return peers.attempt(peers.PEERS[case.task][solver], case, seed, budget)[0]


def try_budget(solver, case, budget, goal):
    """Whether it reaches the goal, and the quickest run's seconds."""
    squares, times = [], []
    while len(squares) < SEEDS and sum(squares) <= SEEDS * goal**2:
        miss = lambda: estimate(solver, case, len(squares), budget) / case.truth - 1
        times.append(seconds(lambda miss=miss: squares.append(miss() ** 2)))
    return sum(squares) <= SEEDS * goal**2, min(times)


def times(solver, case, goals, limits):
    """For each goal in turn. A solver gives up once a run takes longer than that goal's limit."""
    budgets = iter(BUDGETS)
    budget, took = next(budgets), 0.0
    for goal, limit in zip(goals, limits, strict=True):
        reached = False
        while budget and took <= limit and not reached:
            reached, took = try_budget(solver, case, budget, goal)
            budget = budget if reached else next(budgets, None)
        if not reached:
            yield Time(True, took, took, solver)
            continue
        cold, warm = in_new_process(__spec__.name, "--once", solver, case.name, budget).split()
        yield Time(False, float(cold), float(warm), solver)


def best_peers(case, goals):
    """vegas goes first, because it is usually the quickest and then spares the others' time."""
    best = []
    for solver in sorted(peers.PEERS[case.task], key=lambda name: name != "vegas"):
        limits = [PATIENCE if old.missed else old.cold for old in best] or [PATIENCE] * len(goals)
        found = list(times(solver, case, goals, limits))
        best = list(map(min, best or found, found))
    return best


def main(names):
    header("Problem", "RMS error", "Cold, s", "Warm, s", "Best peer, cold, s", "Cold over peer")
    for name in names:
        case, goals = CASES[name], GOALS[name]
        ours = times(OURS, case, goals, [math.inf] * len(goals))
        for goal, own, peer in zip(goals, ours, best_peers(case, goals), strict=True):
            ratio = f"{'under ' * peer.missed}{own.cold / peer.cold:.2g}" * (not own.missed)
            theirs = f"{'all' if peer.missed else peer.solver} {peer.text('cold')}"
            row(name, f"{goal:.0e}", own.text("cold"), own.text("warm"), theirs, ratio)


def once(solver, name, budget):
    for library in ("vegas", "openturns"):
        importlib.import_module(library)
    run = lambda seed: seconds(lambda: estimate(solver, CASES[name], seed, int(budget)))
    print(run(0), run(1))


if __name__ == "__main__":
    set_up()
    if sys.argv[1:2] == ["--once"]:
        once(*sys.argv[2:])
    else:
        main(sys.argv[1:] or GOALS)
