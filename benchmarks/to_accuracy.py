"""The seconds that a new process needs to reach a given error, beside the peers.

python -m benchmarks.to_accuracy

Each solver's budget is raised until its RMS error is within the goal. One run at that budget is
then timed in a new process. That includes our compilation, and nobody's imports.
"""

import importlib
import sys

from . import peers
from .common import header, in_new_process, row, seconds, set_up
from .suites import integrals, reliability

GOALS = {
    "genz-gaussian": (1e-3, 1e-5),
    "genz-oscillatory": (1e-3, 1e-5),
    "RP22": (1e-2, 1e-3),
    "four-branch": (1e-2, 1e-3),
}
CASES = {case.name: case for case in (*integrals.CASES, *reliability.CASES)}
BUDGETS = [4**power for power in range(6, 13)]
SEEDS = 5
PATIENCE = 5
"""In seconds. A solver whose runs take this long gets no larger budget."""
OURS = "adamc_jax"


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


def cell(solver, case, goal):
    for budget in BUDGETS:
        reached, warm = try_budget(solver, case, budget, goal)
        if reached:
            return f"{solver} {float(in_new_process(__spec__.name, solver, case.name, budget)):.2g}"
        if solver != OURS and warm > PATIENCE:
            break
    return f"{solver} over {warm:.2g}"


def main():
    header("Problem", "RMS error", "Our seconds", "The peers' seconds")
    for name, goals in GOALS.items():
        for goal in goals:
            case = CASES[name]
            own, *others = (cell(solver, case, goal) for solver in (OURS, *peers.PEERS[case.task]))
            row(name, f"{goal:.0e}", own.removeprefix(f"{OURS} "), ", ".join(others))


if __name__ == "__main__":
    set_up()
    if sys.argv[1:]:
        solver, name, budget = sys.argv[1:]
        for library in ("vegas", "openturns"):
            importlib.import_module(library)
        print(seconds(lambda: estimate(solver, CASES[name], 0, int(budget))))
    else:
        main()
