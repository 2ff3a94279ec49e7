"""Programs and files of the first release keep working. `test_released_2` has the second's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import adamc_jax as am

from .helpers import CALL, NORMAL, ROOT, ROOT_E, assert_agrees, call, copy_of, exponential
from .released import CALLS

pytestmark = [pytest.mark.slow, pytest.mark.newest]

DATA = ROOT / "tests" / "data" / "v1"


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_file_loads_resumes_extends_and_merges(name, tmp_path):
    (task, truth), saved, path = (
        CALLS[name],
        am.load(DATA / f"{name}.npz"),
        copy_of(DATA, name, tmp_path),
    )
    with np.load(path) as file:
        assert (saved.value, saved.stderr) == (file["value"], file["stderr"]) and saved.reliable
    again = task(checkpoint=path)
    assert (again.value, again.evaluations) == (saved.value, saved.evaluations)
    assert again.choices == saved.choices

    longer = task(checkpoint=path, budget=2**17)
    assert_agrees(longer, truth, 2 * saved.stderr)
    assert 0.95 * 2**17 < longer.evaluations <= 2**17
    assert am.load(path).value == longer.value

    merged = am.merge(saved, task(key=1))
    assert_agrees(merged, truth, 5e-3 * truth)
    assert merged.evaluations > 1.7 * saved.evaluations and merged.reliable


@pytest.mark.parametrize("name", ["mixture", "rotated"])
@pytest.mark.parametrize("adapt", [0, None])
def test_a_file_gives_a_warm_start(name, adapt):
    task, truth = CALLS[name]
    result = task(key=1, theta0=am.load(DATA / f"{name}.npz"), adapt=adapt, components=None)
    assert_agrees(result, truth, 5e-3 * truth)


@pytest.mark.parametrize("name", ["mixture-estimating", "method-adapting"])
def test_an_interrupted_file_ends_as_the_unbroken_run_did(name, tmp_path):
    whole = name.partition("-")[0]
    resumed = CALLS[whole][0](checkpoint=copy_of(DATA, name, tmp_path))
    unbroken = am.load(DATA / f"{whole}.npz")
    np.testing.assert_allclose(resumed.chain_values, unbroken.chain_values, rtol=1e-9)


def test_a_file_saved_in_mid_search_goes_on(tmp_path):
    task, truth = CALLS["mixture"]
    assert not am.load(DATA / "mixture-adapting.npz").reliable
    assert_agrees(task(checkpoint=copy_of(DATA, "mixture-adapting", tmp_path)), truth, 5e-3 * truth)


@pytest.mark.parametrize("name", ["mixture", "mixture-adapting"])
@pytest.mark.parametrize("change", [{"key": 1}, {"chains": 5}, {"covariance": True}])
def test_a_file_of_another_run_is_still_refused(name, change, tmp_path):
    with pytest.raises(am.StorageError, match=next(iter(change))):
        CALLS["mixture"][0](checkpoint=copy_of(DATA, name, tmp_path), **change)


@pytest.mark.parametrize("name", ["nominal", "shifted", "product", "rotated", "mixture"])
def test_each_family_by_name(name):
    result = am.expectation(call, NORMAL, key=0, family=name, components=3)
    assert result.choices["proposal"] == name and result.choices["components"] <= 3
    assert_agrees(result, CALL, 1e-4)


def test_a_task_under_jit_vmap_and_grad():
    def mean(a):
        return am.expectation(exponential, NORMAL, key=0, args=(a,), budget=2**14).value

    a = np.array([0.5, 3.0])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(mean)))(a)
    np.testing.assert_allclose(value, np.exp(a * a / 2), rtol=2e-3)
    np.testing.assert_allclose(slope, a * np.exp(a * a / 2), rtol=1e-2)


@pytest.mark.parametrize("with_method", [True, False])
def test_a_task_that_does_not_search_has_no_callback(with_method):
    options = {"method": am.methods.NaturalGradient()}
    if not with_method:
        options = {"theta0": am.load(DATA / "controlled.npz"), "adapt": 0}
    task = jax.jit(lambda key: am.expectation(jnp.exp, stats.norm(), key=key, **options))
    assert "callback" not in task.lower(0).as_text()
    assert_agrees(task(0), ROOT_E, 2e-3)
