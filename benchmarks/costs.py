"""What a sample of `run` costs at batch 1, as ratios. `benchmarks.speed` prints these too.

python -m benchmarks.costs
"""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import adamc_jax as am
from adamc_jax.constraints import Box, Spectral

from .common import header, row, set_up, side_by_side

ASIAN, CHAINS = am.problems.asian(), 4096
SHIFT = {
    "log_partition": lambda theta: theta @ theta / 2,
    "statistic": lambda x: x,
    "log_base": am.StandardNormal(64).log_density,
    "theta0": np.zeros(64),
}
BY_KEY = am.ExponentialFamily(**SHIFT, sample=lambda key, t: t + jax.random.normal(key, t.shape))
BY_NOISE = am.ExponentialFamily(**SHIFT, transform=lambda z, theta: theta + z, normals=64)
C_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp -fPIC"


def asian(family=ASIAN.family, method=ASIAN.paper_method, chains=CHAINS, steps=512):
    """A number of samples, and a call that draws them."""
    size = {"chains": chains, "steps": steps, "method": method, "constraint": ASIAN.constraint}
    return chains * steps, lambda: am.run(ASIAN.phi, ASIAN.log_density, family, key=0, **size)


def cube(dim, method, steps=2048):
    return CHAINS * steps, lambda: am.run(
        lambda x: jnp.all(jnp.abs(x - 0.5) < 0.4),
        lambda x: 0.0,
        am.families.Gaussian(dim),
        key=0,
        chains=CHAINS,
        steps=steps,
        method=method,
        constraint=(Box(0, 25), Spectral(1, 50)),
        theta0=(np.full(dim, 5.0), 10 * np.eye(dim)),
    )


def in_c(steps=512):
    """None without a compiler that takes the flags."""
    if not shutil.which("gcc"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("asian.c"), f"{folder}/asian"
        # Linked apart, or -ffast-math would change how this whole process rounds.
        for command in (
            ["gcc", *C_FLAGS.split(), "-c", source, "-o", f"{built}.o"],
            ["gcc", "-shared", "-fopenmp", f"{built}.o", "-o", f"{built}.so", "-lm"],
        ):
            if subprocess.run(command, capture_output=True, check=False).returncode:
                return None
        function = ctypes.CDLL(f"{built}.so").asian
    function.restype = ctypes.c_double
    return CHAINS * steps, lambda: function(CHAINS, steps)


def main():
    paper = am.methods.ProjectedSGD(1.0)
    header("Cost of a sample", "ns", "Against ns", "Ratio")
    for title, *pair in [
        ("A user's mean shift over `GaussianMean(64)`, paper's method", asian(BY_KEY), asian()),
        ("The same, default method", asian(BY_KEY, None), asian(method=None)),
        ("The same, paper's method, with `transform=`", asian(BY_NOISE), asian()),
        (
            "The same, default method, 1,024 chains × 40 steps over × 400",
            asian(BY_KEY, None, 1024, 40),
            asian(method=None, chains=1024, steps=400),
        ),
        ("`Gaussian(3)` over `Gaussian(2)`, paper's method", cube(3, paper), cube(2, paper)),
        ("The default method over the paper's, `Gaussian(2)`", cube(2, None), cube(2, paper)),
        ("2¹⁹ chains over 4,096, 64 steps", asian(chains=2**19, steps=64), asian(steps=64)),
        ("The Asian call over vectorised C on the host", asian(), in_c()),
    ]:
        if all(pair):
            counts, calls = zip(*pair, strict=True)
            timed = side_by_side(*calls, repeats=2 if max(counts) > 2**24 else 7)
            ours, other = (1e9 * warm / n for (_, warm), n in zip(timed, counts, strict=True))
            row(title, f"{ours:,.0f}", f"{other:,.0f}", f"{ours / other:.2f}")


if __name__ == "__main__":
    set_up()
    main()
