"""The paper's two examples, with its method, at its full lengths.

python -m benchmarks.paper
"""

import time

import jax
import numpy as np

import adamc_jax as am

from .common import header, row, set_up


def reproduce(name, problem, steps):
    marks, start = [10**power for power in range(4, 9) if 10**power <= steps], time.perf_counter()
    result = problem.run(key=0, steps=steps, method=problem.paper_method, trace=marks)
    header(f"{name}: steps", "Estimate", "V(θ)", "V*")
    for i, mark in enumerate(marks):
        theta = jax.tree.map(lambda leaf, i=i: leaf[i, 0], result.trace.theta)
        variance = am.theory.variance(
            problem.phi, problem.log_density, problem.family, theta, key=1
        )
        estimate = f"{result.trace.value[i]:.5f} ± {result.trace.stderr[i]:.5f}"
        row(f"{mark:,}", estimate, f"{variance.value:.4g}", problem.optimal_variance)
    print(f"\n{time.perf_counter() - start:.0f} s; reliable: {result.reliable}")
    return result


if __name__ == "__main__":
    set_up()
    reproduce("Quadrilateral", am.problems.quadrilateral(), 10**8)
    shift = reproduce("Asian call", am.problems.asian(), 10**7).theta[0]
    print("θ at entries 1, 32 and 64:", np.round(shift[[0, 31, 63]], 3))
