"""A checkpoint on another processor, after an upgrade, and from before a table was corrected."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__
from scipy import stats

import adamc_jax as am
from adamc_jax.inputs import tables
from adamc_jax.inputs.even_table import version_1_table
from adamc_jax.likeness import Identity, differences, sketches_of

from .helpers import assert_agrees, doubtful, finish, run, start_python

pytestmark = pytest.mark.slow


class Triangle(stats.rv_continuous):
    def _pdf(self, x, power):
        return (power + 1) * np.exp(power * np.log(x))

    def _cdf(self, x, power):
        return x ** (power + 1)

    def _ppf(self, q, power):
        return q ** (1 / (power + 1))


def mixed(shape=1.7, power=1.5, rate=3.0, correlation=0.4, scale=1.0, **options):
    data = scale * np.exp(np.sin(np.linspace(0, 9, 1000)) ** 3)
    pair = am.GaussianCopula(
        [stats.lognorm(0.3), stats.gamma(2)], [[1, correlation], [correlation, 1]]
    )
    inputs = [stats.weibull_min(shape), Triangle(a=0, b=1)(power), stats.poisson(rate), pair]
    phi = lambda x: x.sum() * jnp.mean(data)
    return am.expectation(phi, inputs, **{"key": 0, "budget": 2**12, "adapt": 0} | options)


ELSEWHERE = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from tests.test_requeueing import mixed
mixed(checkpoint=sys.argv[1])
"""


def test_a_file_from_a_plainer_processor_resumes_and_merges(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    monkeypatch.setenv("NPY_DISABLE_CPU_FEATURES", " ".join(__cpu_dispatch__))
    finish(start_python("-c", ELSEWHERE, path))
    assert am.merge(am.load(path), mixed(key=1)).evaluations == 2 * am.load(path).evaluations
    for name, value in {
        "shape": 1.7,
        "power": 1.5,
        "rate": 3,
        "correlation": 0.4,
        "scale": 1,
    }.items():
        with pytest.raises(am.StorageError, match="function or args"):
            mixed(checkpoint=path, **{name: value * (1 + 1e-8)})
    resumed = mixed(checkpoint=path, budget=2**13)
    assert resumed.evaluations == 2**13
    assert resumed.value == pytest.approx(mixed(budget=2**13).value, rel=1e-2)


@pytest.mark.parametrize("size", [1, 7, 100_000])
@pytest.mark.parametrize(("dtype", "seen"), [(np.float64, 1e-7), (np.float32, 0.1)])
def test_a_sketch_forgives_rounding_and_sees_one_changed_entry(size, dtype, seen):
    rng = np.random.default_rng(size)
    data = (rng.normal(size=size) * 10.0 ** rng.integers(-30, 30, size)).astype(dtype)
    identity = lambda x: Identity({"x": str(x.tobytes())}, sketches_of({"x": x}))
    rounded = np.nextafter(data, rng.choice([-np.inf, np.inf], size).astype(dtype))
    assert differences(identity(rounded), identity(data)) == {}
    for factor in (1 + seen, -1, 0, np.nan):
        changed = data.copy()
        changed[rng.integers(size)] *= factor
        assert differences(identity(changed), identity(data)) == {"x": False}


CALLS = {
    "run": lambda g, **o: run(lambda x, a: g(x[0], a) <= 0, steps=o.pop("budget") // 256, **o),
    "task": lambda g, **o: am.probability(g, stats.norm(), key=0, **o),
}


@pytest.mark.parametrize("name", CALLS)
def test_after_an_upgrade_a_function_is_known_by_its_values(name, tmp_path, monkeypatch):
    call = lambda g, a=2.0, budget=2**17: CALLS[name](
        g, args=(a,), budget=budget, checkpoint=tmp_path / "run"
    )
    call(lambda x, a: a - x, budget=2**16)
    traced_otherwise = lambda x, a: -(x - a)
    with pytest.raises(am.StorageError, match="function or args"):
        call(traced_otherwise)
    monkeypatch.setattr(jax, "__version__", "99")
    with pytest.raises(am.StorageError, match="function or args"):
        call(traced_otherwise, a=2.000001)
    with pytest.raises(am.StorageError, match="function's values"):
        call(lambda x, a: -(x - a) + 0.05)
    resumed = call(traced_otherwise)
    assert resumed.evaluations > 2**16
    assert_agrees(resumed, stats.norm.sf(2), 2e-4)


@doubtful
def test_a_version_1_file_with_a_rough_table_goes_on_flagged(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    histogram = lambda last: stats.rv_histogram(([90, 9, 0, last], range(5)), density=False)
    task = lambda last=1, **o: am.expectation(
        lambda x: x, histogram(last), key=0, method=am.methods.Fixed(), checkpoint=path, **o
    )
    # A table's last bits depend on the processor, so no such file can be kept with the tests.
    with monkeypatch.context() as patch:
        patch.setattr(tables, "_table", version_1_table)
        task(budget=2**13)
    with np.load(path) as file:
        contents = dict(file)
    header = json.loads(str(contents["header"])) | {"version": 1, "sketches": ""}
    np.savez(path, **contents | {"header": json.dumps(header)})

    with pytest.raises(am.StorageError, match="function or args"):
        task(last=2, budget=2**14)
    for budget in (2**14, 2**15):
        resumed = task(budget=budget)
        assert resumed.evaluations > budget / 2 and "earlier release" in resumed.warnings[-1]
    assert_agrees(resumed, histogram(1).mean(), 1e-3)
