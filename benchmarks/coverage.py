"""How far the one-call tasks' error bars can be trusted, at the full budget and at a tolerance.

python -m benchmarks.coverage [integrals reliability models fresh] [--keys 100] [--stopped 10]
"""

import argparse
import importlib

import numpy as np

from .common import header, row, set_up

SLACK = 3
"""The tolerance is this many times a full run's typical error, so that runs stop early."""
COLUMNS = "Covered", "Within 2 errors", "Flagged", "Missed by 4 errors, not flagged"


def verdicts(case, results):
    """One row for each run, under COLUMNS."""
    errors = np.array(
        [abs(case.error(r)) / np.hypot(r.log_stderr, case.truth_error) for r in results]
    )
    reliable = np.array([result.reliable for result in results])
    covered = [case.covered(result) for result in results]
    return np.column_stack([covered, errors < 2, ~reliable, reliable & (errors > 4)])


def shares(rows):
    return [f"{share:.1%}" for share in rows.mean(0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", default=["integrals", "reliability", "models", "fresh"]
    )
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--stopped", type=int, default=10, help="the keys that stop at a tolerance")
    flags = parser.parse_args()
    set_up()
    header("Problem", *COLUMNS, "RMS error")
    full, stopped = [], []
    for suite in flags.suites:
        for case in importlib.import_module(f"{__package__}.suites.{suite}").CASES:
            results = [case.solve(key) for key in range(flags.keys)]
            full.append(verdicts(case, results))
            error = np.sqrt(np.mean([case.error(result) ** 2 for result in results]))
            row(case.name, *shares(full[-1]), f"{error:.1e}")
            rtol = SLACK * np.nanmedian([result.log_stderr for result in results])
            results = [case.solve(flags.keys + key, rtol=rtol) for key in range(flags.stopped)]
            if early := [result for result in results if result.stopped == "tolerance"]:
                stopped.append(verdicts(case, early))
    for title, parts in (("at the full budget", full), ("stopped at a tolerance", stopped)):
        if parts:
            row(f"{sum(map(len, parts)):,} runs {title}", *shares(np.vstack(parts)), "")


if __name__ == "__main__":
    main()
