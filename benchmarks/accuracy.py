"""Error, coverage and wall time of the one-call tasks, beside vegas, OpenTURNS and Sobol.

python -m benchmarks.accuracy [integrals reliability models fresh] [--seeds 20] [--budget N]
"""

import argparse
import importlib
import time

import numpy as np

from . import peers
from .common import geometric_mean, header, row, set_up
from .suites.models import PLAIN_VARIANCE

PEER_SECONDS = 10
"""A slow peer gets fewer seeds: no more once it has taken this long on one problem."""


def ours(case, seeds, budget):
    results, times = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        results.append(case.solve(seed, budget=budget))
        times.append(time.perf_counter() - start)
    return {
        "error": np.sqrt(np.mean([case.error(result) ** 2 for result in results])),
        "covered": np.mean([case.covered(result) for result in results]),
        "flagged": np.mean([not result.reliable for result in results]),
        "seconds": np.median(times[1:]),
        "scatter": np.var([result.value for result in results], ddof=1),
    }


def theirs(peer, case, seeds, budget):
    runs, start = [], time.perf_counter()
    while len(runs) < seeds and time.perf_counter() - start < PEER_SECONDS:
        runs.append(peers.attempt(peer, case, len(runs), budget))
    value, stderr, _ = np.array(runs).T
    miss = np.abs(value - case.truth)
    if len(runs) < 5:
        # So few seeds say little, so a peer's own error bar stands wherever it looks right.
        miss = np.where(miss < 3 * stderr, stderr, miss)
    return {
        "error": np.sqrt(np.mean(miss**2)) / abs(case.truth),
        "covered": np.mean(np.abs(value - case.truth) <= 1.96 * stderr),
        "seconds": (time.perf_counter() - start) / len(runs),
    }


def cell(found):
    return f"{found['error']:.1e}, {found['covered']:.0%}, {found['seconds']:.2f} s"


def against_peers(cases, seeds, budget):
    rivals, gains, speeds, found = peers.PEERS[cases[0].task], [], [], []
    header("Problem", "adamc_jax", *rivals, "Error ratio", "Efficiency ratio")
    for case in cases:
        found.append(own := ours(case, seeds, budget or case.budget))
        others = [theirs(peer, case, seeds, budget or case.budget) for peer in rivals.values()]
        gains.append(min(other["error"] for other in others) / own["error"])
        costs = [each["error"] ** 2 * each["seconds"] for each in (own, *others)]
        speeds.append(min(costs[1:]) / costs[0])
        cells = [cell(each) for each in (own, *others)]
        cells = [
            c.replace(" 0%,", "") if n == "Sobol" else c
            for n, c in zip(("", *rivals), cells, strict=True)
        ]
        row(case.name, *cells, f"{gains[-1]:.3g}", f"{speeds[-1]:.3g}")
    row(
        "Geometric mean",
        *[""] * (1 + len(rivals)),
        *(f"{geometric_mean(x):.3g}" for x in (gains, speeds)),
    )
    return found


def alone(cases, seeds, budget):
    header("Problem", "adamc_jax", "Flagged", "Variance below plain Monte Carlo")
    found = []
    for case in cases:
        found.append(own := ours(case, seeds, budget or case.budget))
        plain = PLAIN_VARIANCE.get(case.name, 0) / (budget or case.budget)
        row(
            case.name,
            cell(own),
            f"{own['flagged']:.0%}",
            f"{plain / own['scatter']:,.0f}" if plain else "",
        )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["integrals", "reliability", "models"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--budget", type=int)
    flags = parser.parse_args()
    set_up()
    found = []
    for suite in flags.suites:
        cases = importlib.import_module(f"{__package__}.suites.{suite}").CASES
        compare = against_peers if suite in ("integrals", "reliability") else alone
        found += compare(cases, flags.seeds, flags.budget)
    covered, flagged = (np.mean([own[name] for own in found]) for name in ("covered", "flagged"))
    runs = len(found) * flags.seeds
    print(f"\nPooled over {runs} runs: {covered:.1%} covered, {flagged:.1%} flagged.")


if __name__ == "__main__":
    main()
