import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adamc_jax as am

ROOT = Path(__file__).parent.parent
NORMAL = am.StandardNormal(1)
SHIFT = am.families.GaussianMean(1)
ROOT_E = math.exp(0.5)
doubtful = pytest.mark.filterwarnings("ignore::adamc_jax.ReliabilityWarning")


def exponential(x, a=1.0):
    return jnp.exp(a * x[0])


def call(x):
    """(X - 1)+, whose mean is CALL."""
    return jnp.maximum(x[0] - 1, 0)


CALL = math.exp(-0.5) / math.sqrt(2 * math.pi) - math.erfc(0.5**0.5) / 2


def run(phi=call, family=SHIFT, **options):
    """`am.run` under one standard normal, at one size so that tests share compiled programs."""
    options = {"key": 0, "steps": 256, "chains": 4, "batch": 64, **options}
    return am.run(phi, NORMAL.log_density, family, **options)


def assert_agrees(result, truth, error_below, sigmas=None):
    """Within `sigmas` standard errors of the truth, and that error is below `error_below`.

    By default a right estimate fails about once in 10,000: 4 errors, or Student's equivalent.
    """
    sigmas = sigmas or result._quantile(0.9999)
    for value, error, exact, limit in zip(
        *map(jax.tree.leaves, (result.value, result.stderr, truth, error_below)), strict=True
    ):
        assert np.all(error <= limit), f"the error {error} is above {limit}"
        assert np.all(np.abs(value - exact) <= sigmas * error), f"{value} ± {error} is not {exact}"


def assert_identical(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def copy_of(source, name, folder):
    """A stored file, which resuming would overwrite."""
    return shutil.copy(source / f"{name}.npz", folder)


def start_python(*arguments, devices=1, **options):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
    environment["JAX_NUM_CPU_DEVICES"] = str(devices)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes, **options
    )


def finish(process, status=0):
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, errors
    return output, errors
