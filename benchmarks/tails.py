"""Quantiles, shortfalls and exceedance curves at 100,000 evaluations.

python -m benchmarks.tails [names] [--keys 100]
"""

import argparse

import numpy as np

from .common import header, row, set_up
from .suites.tails import cases


def measure(case, keys):
    results = [case.solve(key) for key in range(keys)]
    truth = np.ravel(case.truth)
    values, errors, low, high = (
        np.reshape(field, (keys, -1))
        for field in zip(*((r.value, r.stderr, *r.interval()) for r in results), strict=True)
    )
    unit = np.minimum(truth, 1 - truth) if case.task == "exceedance" else np.abs(truth)
    misses = np.abs(values - truth)
    relative = misses / np.where(unit > 0, unit, 1)
    reliable = np.array([result.reliable for result in results])
    gain = case.plain_variance and case.plain_variance / case.budget / np.mean(misses**2)
    return (
        f"{np.sqrt(np.mean(relative**2, 0)).max():.3%}",
        f"{relative.max():.2%}",
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        f"{np.mean(~reliable):.0%}",
        f"{np.mean(reliable[:, None] & (misses > 4 * errors)):.1%}",
        f"{gain:,.0f}" if gain else "",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the problems' names")
    parser.add_argument("--keys", type=int, default=100)
    flags = parser.parse_args()
    set_up()
    header(
        *("Problem", "RMS error, worst level", "Largest error", "Covered", "Flagged"),
        *("Missed by 4 errors, not flagged", "Variance below plain Monte Carlo"),
    )
    for case in cases():
        if not flags.names or any(name in case.name for name in flags.names):
            row(case.name, *measure(case, flags.keys))


if __name__ == "__main__":
    main()
