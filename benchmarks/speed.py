"""Every table of speed, on whichever devices JAX finds. This is the command to run on a GPU.

Numba and C run on the host, and the plain version on one device.

python -m benchmarks.speed [float64] [float32]
"""

import functools
import importlib.util
import sys

import jax

import adamc_jax as am

from . import costs, plain
from .common import header, row, seconds, set_up, side_by_side

CASES = [
    ("Asian call, 4,096 chains", "asian", 4096, 256, 1024),
    ("Quadrilateral, 4,096 chains", "quadrilateral", 4096, 128, 4096),
    ("Quadrilateral, one chain", "quadrilateral", 1, 2**15, 2**22),
]
"""The plain version takes the first number of steps, and the faster ones the second."""
PROBLEMS = {"asian": plain.ASIAN, "quadrilateral": plain.QUADRILATERAL}


def against_plain(title, name, chains, few, many, with_numba):
    problem, key = PROBLEMS[name], jax.random.key(0)
    calls = [
        lambda: getattr(plain, name)(key, chains, few),
        lambda: problem.run(key=0, chains=chains, steps=many, method=problem.paper_method),
    ]
    if with_numba and chains > 1:
        from . import numba_loops

        size = float(problem.paper_method.C)
        calls.append(lambda: getattr(numba_loops, name)(chains, many, size))
    (plain_first, plain_warm), (first, warm), *numba = side_by_side(*calls, repeats=3)
    theirs, ours = plain_warm / (chains * few), warm / (chains * many)
    row(
        title,
        f"{theirs * 1e9:,.0f}",
        f"{ours * 1e9:,.0f}",
        f"{theirs / ours:.1f}",
        f"{numba[0][1] / warm:.2f}" if numba else "",
        f"{max(plain_first - plain_warm, 0):.1f}, {max(first - warm, 0):.1f}",
    )


def default_against_paper(name, steps):
    problem, size = PROBLEMS[name], {"key": 0, "chains": 8, "batch": 256, "steps": steps}
    (_, paper), (_, default) = side_by_side(
        lambda: problem.run(method=problem.paper_method, **size), lambda: problem.run(**size)
    )
    each = (f"{time / (8 * 256 * steps) * 1e9:.0f}" for time in (paper, default))
    row(name, *each, f"{default / paper:.2f}")


def task_throughput():
    """At sizes that suit the device. `benchmarks.throughput` has the CPU's comparisons."""
    header("Asian call by `expectation`", "Replicates", "Batch", "ns an evaluation", "Error")
    problem, inputs = PROBLEMS["asian"], am.StandardNormal(64)
    for power in (20, 22) if jax.default_backend() == "cpu" else (20, 26, 32):
        task = functools.partial(am.expectation, problem.phi, inputs, key=0, budget=2**power)
        result = task()
        cost = 1e9 * seconds(task) / result.evaluations
        sizes = result.choices["chains"], result.choices["batch"]
        row(f"2^{power} evaluations", *sizes, f"{cost:,.1f}", f"{result.log_stderr:.1e}")


def main():
    for precision in sys.argv[1:] or ("float64", "float32"):
        set_up(x64 := precision != "float32")
        header("Case", "Plain ns", "Our ns", "Times plain", "Times Numba", "Compile s: plain, ours")
        for case in CASES:
            against_plain(*case, x64 and importlib.util.find_spec("numba"))
        header("Batch 256", "Paper's method ns", "Default method ns", "Ratio")
        default_against_paper("asian", 1024)
        default_against_paper("quadrilateral", 8192)
        if x64:
            costs.main()
        task_throughput()


if __name__ == "__main__":
    main()
