"""What a task's repeated call costs, search included, beside vegas and beside `run`.

python -m benchmarks.throughput

Each call has a new key, so it finds a new proposal. The time is the median.
"""

import itertools

import numpy as np
from scipy.special import erf

import adamc_jax as am

from . import peers
from .common import header, row, seconds, set_up
from .suites.case import Case
from .suites.integrals import UNIT, peaks

ASIAN, REPEATS = am.problems.asian(), 3


def peak(dim, sharpness):
    """Off the centre of the unit cube, by another amount on each axis."""
    centre, root = np.linspace(0.3, 0.6, dim), sharpness**0.5
    truth = np.prod((erf(root * centre) + erf(root * (1 - centre))) * np.pi**0.5 / (2 * root))
    return Case(
        f"A peak in {dim} inputs", "integrate", peaks([centre], sharpness), UNIT * dim, truth
    )


def compare(title, power, ours, other_name, other):
    """Both take a key, and return a relative error. They take turns."""
    times, errors = [], []
    for key, call in itertools.product(range(REPEATS + 1), (ours, other)):
        times.append(seconds(lambda call=call, key=key: errors.append(call(key))))
    own, theirs = np.median(np.reshape(times, (-1, 2))[1:], 0)
    rms = np.sqrt(np.mean(np.reshape(errors, (-1, 2)) ** 2, 0))
    cells = (f"{time:.3f} s, {error:.0e}" for time, error in zip((own, theirs), rms, strict=True))
    row(title, f"2^{power}", next(cells), f"{other_name} {next(cells)}", f"{own / theirs:.2f}")


def against_vegas(case, power):
    ours = lambda key: case.error(case.solve(key, budget=2**power))
    vegas = lambda key: peers.vegas(case, key, 2**power)[0] / case.truth - 1
    compare(case.name, power, ours, "vegas", vegas)


def against_run(power):
    """The Asian call's reference is too rough, so the errors are those that the runs report."""
    inputs, size = am.StandardNormal(64), {"chains": 8, "batch": 256, "steps": 2**power // 2048}
    task = lambda key: am.expectation(ASIAN.phi, inputs, key=key, budget=2**power).log_stderr
    compare("Asian call", power, task, "`run`", lambda key: ASIAN.run(key=key, **size).log_stderr)


if __name__ == "__main__":
    set_up()
    header("Problem", "Evaluations", "Our time and error", "Against", "Ratio of times")
    for power, case in itertools.product((17, 24), (peak(7, 100), peak(8, 25))):
        against_vegas(case, power)
    against_run(22)
