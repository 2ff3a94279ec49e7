"""Variance studies and pictures."""

import csv
import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import adamc_jax as am
from adamc_jax.runtime import compilation

from .helpers import CALL, NORMAL, ROOT_E, SHIFT, call, exponential, run

pytestmark = pytest.mark.slow

PROBLEM = exponential, NORMAL.log_density, SHIFT
BOX = am.constraints.Box(0, 0.5)
OPTIMUM = np.e * np.expm1(0.25)


def study(**options):
    return am.variance_study(*PROBLEM, key=0, steps=500, constraint=BOX, truth=ROOT_E, **options)


def test_a_fixed_proposal_has_a_flat_variance_and_honest_intervals():
    found = study(method=am.methods.Fixed(), theta0=[0.5], level=0.9999)
    assert found.n[0] == 1 and found.n[-1] == 500 and found.scaled_variance.shape == found.n.shape
    assert np.all((found.scaled_variance_low < OPTIMUM) & (found.scaled_variance_high > OPTIMUM))
    assert found.scaled_variance_high[-1] < 1.5 * found.scaled_variance_low[-1]
    assert np.all(np.abs(found.bias) < 4.5 * found.bias_stderr) and found.coverage[-1] > 0.99
    assert found.normality[0] < 1e-6 < found.normality[-1]


def test_a_grid_of_step_sizes_compiles_once_and_exports(tmp_path):
    study(step_sizes=[1.0])
    compilations = compilation._attempts.cache_info().misses
    found = study(step_sizes=[1e-5, 1e-2])
    assert compilation._attempts.cache_info().misses == compilations
    assert found.scaled_variance[0, -1] > 2 * found.scaled_variance[1, -1]
    assert found.to_xarray().coverage.sel(label="C = 0.01", n=500) == pytest.approx(0.95, abs=0.03)
    found.to_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["scaled_variance"]) for row in rows] == found.scaled_variance.ravel().tolist()
    dataclasses.replace(found, labels=("=1+1", "plain")).to_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv") as file:
        assert {row["label"] for row in csv.DictReader(file)} == {"'=1+1", "plain"}


def test_the_optimum_and_its_minimiser():
    found = am.theory.optimum(*PROBLEM, key=0, constraint=BOX)
    assert (
        found.theta == pytest.approx([0.5])
        and abs(found.value - OPTIMUM) < 4.5 * found.stderr < 0.02
    )
    with pytest.raises(ValueError, match="bounded constraint"):
        am.theory.bound(*PROBLEM, key=0, constraint=am.constraints.Box(low=0))


def test_each_picture_draws_its_data_on_the_axes_that_it_is_given():
    result, found = run(trace=10), study(step_sizes=[1e-2])
    pictures = [
        (lambda ax: am.plot.estimate(result, truth=0.08, ax=ax), result.value),
        (lambda ax: am.plot.theta_path(result, ax=ax), result.theta[0, 0]),
        (
            lambda ax: am.plot.scaled_variance(found, optimum=OPTIMUM, ax=ax),
            found.scaled_variance[0, -1],
        ),
    ]
    for draw, last in pictures:
        ax = plt.subplots()[1]
        assert draw(ax) is ax and ax.lines[0].get_ydata()[-1] == last
    assert np.all(np.diff(am.plot.tail(result).lines[0].get_ydata()) <= 0)
    with pytest.raises(ValueError, match="trace=50"):
        am.plot.estimate(run())
    assert "<table>" in result._repr_html_()
    plt.close("all")


def test_a_study_gives_all_its_methods_the_same_weights_and_says_which():
    methods = {"natural": am.methods.NaturalGradient(), "plain": am.methods.Fixed()}
    tiny = lambda x: 1e-3 * call(x)
    study = lambda **options: am.variance_study(
        tiny, NORMAL.log_density, SHIFT, key=0, steps=64, chains=64, method=methods, **options
    )
    default, uniform = study(), study(weights="uniform")
    assert (default.weights, uniform.weights) == ("ramp", "uniform")
    assert default.results[1].value == study(weights="ramp").results[1].value
    assert default.results[1].value != uniform.results[1].value
    title, _, first, _ = default.summary().splitlines()
    assert "ramp weights" in title
    assert float(first.split()[1]) == pytest.approx(default.scaled_variance[0, -1], 1e-3)


def test_a_comparison_measures_errors_with_their_own_errors(tmp_path):
    def noise(key, budget):
        return np.random.default_rng(jax.random.key_data(key).tolist()).normal() / budget**0.5

    def plain(key, budget):
        return run(key=key, steps=budget // 256, method=am.methods.Fixed())

    estimators = {"biased": lambda key, budget: CALL + 0.05 + noise(key, budget), "=plain": plain}
    table = am.compare(estimators, budgets=[1024, 4096], replicates=100, truth=CALL, key=0)
    variance = 2 * stats.norm.sf(1) - stats.norm.pdf(1) - CALL**2
    rmse = np.sqrt([0.05**2 + 1 / table.budgets, variance / table.budgets])
    assert np.all(np.abs(table.rmse - rmse) < 4 * table.rmse_stderr)
    assert np.all(table.rmse_stderr < 0.12 * rmse)
    assert np.all(np.abs(table.bias - [[0.05], [0]]) < 4 * table.bias_stderr)
    assert np.isnan(table.coverage[0]).all() and np.all(table.coverage[1] > 0.85)
    assert np.all(table.seconds[0] < table.seconds[1])
    table.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines()[3].startswith("'=plain,1024,")
    assert table.to_xarray()["rmse"].sel(label="biased", budget=4096) == table.rmse[0, 1]
    assert len(table.summary().splitlines()) == 6
    assert len(am.plot.comparison(table).containers) == 2

    unknown = am.compare({"noise": noise}, budgets=[4], replicates=400, key=0)
    assert abs(unknown.rmse - 0.5) < 4 * unknown.rmse_stderr and np.isnan(unknown.bias)
    with pytest.raises(TypeError, match="'pair' must return one real number"):
        am.compare({"pair": lambda key, budget: (1.0, 2.0)}, budgets=[4], key=0)
