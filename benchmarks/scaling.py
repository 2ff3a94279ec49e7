"""How time and memory grow with cores, steps, chains and dimension.

python -m benchmarks.scaling
"""

import os
import re
import sys
from pathlib import Path

import jax.numpy as jnp

import adamc_jax as am

from .common import header, in_new_process, row, set_up, side_by_side

PROBLEMS = {"asian": am.problems.asian(), "quadrilateral": am.problems.quadrilateral()}


def shift(chains=256, steps=2000, dim=16):
    phi = lambda x: jnp.maximum(jnp.sum(x) / dim**0.5, 0)
    problem = phi, am.StandardNormal(dim).log_density, am.families.GaussianMean(dim)
    return lambda: am.run(*problem, key=0, chains=chains, steps=steps)


def paper(name, chains, steps):
    problem = PROBLEMS[name]
    return lambda: problem.run(key=0, chains=chains, steps=steps, method=problem.paper_method)


def time_on_cores(cores, name, steps):
    return side_by_side(paper(name, 4096, int(steps)), repeats=3)[0][1]


def peak_megabytes(what, size, steps):
    if what == "chains":
        paper("asian", int(size), int(steps))()
    else:
        am.integrate(lambda x: jnp.exp(x[0]), [(0, 1)], key=0, budget=int(size))
    # Unlike getrusage, this does not start from the parent process's peak.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def apart(function, *arguments):
    return float(in_new_process(__spec__.name, function.__name__, *arguments))


def main():
    header("Ten times the", "Times the time")
    larger = {
        "steps": shift(steps=20_000),
        "chains": shift(chains=2560),
        "dimension": shift(dim=160),
    }
    (_, base), *others = side_by_side(shift(), *larger.values(), repeats=3)
    for name, (_, warm) in zip(larger, others, strict=True):
        row(name, f"{warm / base:.1f}")

    header("4,096 chains", "Two cores against one")
    for name, steps in (("asian", 1024), ("quadrilateral", 8192)):
        times = [[apart(time_on_cores, cores, name, steps) for cores in (1, 2)] for _ in range(2)]
        one, two = map(min, zip(*times, strict=True))
        row(name, f"{one / two:.2f}")

    header("Run", "Peak MiB")
    for chains, steps in ((4096, 100), (4096, 10_000), (40_960, 100), (10**6, 20)):
        row(
            f"Asian call, {chains:,} chains × {steps:,} steps",
            f"{apart(peak_megabytes, 'chains', chains, steps):,.0f}",
        )
    for power in (6, 9):
        row(
            f"`integrate`, budget 1e{power}",
            f"{apart(peak_megabytes, 'budget', 10**power, 0):,.0f}",
        )


if __name__ == "__main__":
    # The cores must be chosen before JAX starts its threads.
    if sys.argv[1:2] == ["time_on_cores"]:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[2])])
    set_up()
    print(globals()[sys.argv[1]](*sys.argv[2:])) if sys.argv[1:] else main()
