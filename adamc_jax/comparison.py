"""Any estimators side by side, over budgets and replicates."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from . import checks
from .errors import ReliabilityWarning
from .noise import root_key
from .results import tables
from .results.display import with_error
from .results.result import Result

FEWEST_REPLICATES = 2


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Each statistic has the shape (len(labels), len(budgets)), and most have a standard error.

    Without a truth, `rmse` is the standard deviation, and the bias and the coverage are NaN.
    """

    labels: tuple[str, ...]
    budgets: np.ndarray
    values: np.ndarray
    """Every estimate, with the replicates on a last axis."""
    rmse: np.ndarray
    rmse_stderr: np.ndarray
    bias: np.ndarray
    bias_stderr: np.ndarray
    coverage: np.ndarray
    """The share of the intervals that hold the truth. NaN for an estimator that gives none."""
    coverage_stderr: np.ndarray
    seconds: np.ndarray
    """Of one call, on the clock. The first, which may compile, is left out."""
    seconds_stderr: np.ndarray
    first_seconds: np.ndarray
    flagged: np.ndarray
    """The share of the results that were not reliable. They count like the others."""

    def _columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[3:]}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with dimensions `label` and `budget`, and `values` as `estimate`."""
        dataset = tables.dataset(self.labels, "budget", self.budgets, self._columns())
        return dataset.assign(estimate=(("label", "budget", "replicate"), self.values))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """One row for each estimator and budget."""
        tables.write_csv(path, self.labels, "budget", self.budgets, self._columns())

    def summary(self) -> str:
        """The table, as text."""

        def cells(i: int, j: int) -> list[str]:
            at = {name: table[i, j] for name, table in self._columns().items()}
            return [
                self.labels[i],
                f"{self.budgets[j]:,}",
                with_error(at["rmse"], at["rmse_stderr"]),
                _unless_nan(at["bias"], f"{at['bias']:.2g} ± {at['bias_stderr']:.2g}"),
                _unless_nan(at["coverage"], f"{at['coverage']:.1%} ± {at['coverage_stderr']:.1%}"),
                _unless_nan(at["flagged"], f"{at['flagged']:.0%}"),
                f"{at['seconds']:.2g} ± {at['seconds_stderr']:.1g}",
            ]

        titles = ["", "budget", "RMS error", "bias", "coverage", "flagged", "seconds"]
        lines = tables.aligned([titles, *(cells(*place) for place in np.ndindex(self.rmse.shape))])
        return "\n".join([f"{self.values.shape[-1]:,} replicates", *lines])

    __repr__ = summary


def _unless_nan(value: float, text: str) -> str:
    return "-" if np.isnan(value) else text


class _Call(NamedTuple):
    value: float
    low: float
    high: float
    flagged: float
    seconds: float


def compare(
    estimators: Mapping[str, Callable[[Any, int], Any]],
    *,
    budgets: Sequence[int],
    key: Any,
    replicates: int = 100,
    truth: float | None = None,
    level: float = 0.95,
    log: bool = False,
) -> Comparison:
    """Call each `fn(key, budget)` many times at each budget, and measure its errors and its time.

    Args:
        estimators: functions by their labels. Each returns a `Result` or a number. They all get the
            same JAX keys, and take turns, so that a busy machine slows them alike.
        truth: the exact answer, if it is known.
        level: of the intervals whose coverage is counted.
        log: whether to judge a result's `log_value`. `truth` and plain numbers are then logs too.
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise TypeError("compare takes a dict from labels to functions fn(key, budget).")
    for label, function in estimators.items():
        checks.function(f"The estimator {label!r}", function)
    if np.ndim(budgets) != 1 or not len(budgets):
        raise ValueError(f"budgets must list at least one number of evaluations, got {budgets!r}.")
    sizes = [checks.count("each of budgets", budget) for budget in budgets]
    replicates = checks.count("replicates", replicates, low=FEWEST_REPLICATES, high=2**24)
    checks.level(level)
    exact = np.nan if truth is None else checks.number("truth", truth, low=-np.inf)
    root = jax.random.wrap_key_data(root_key(key), impl="threefry2x32")

    calls = np.empty((len(estimators), len(sizes), replicates, len(_Call._fields)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)  # The table counts them.
        for j, keys in enumerate(jax.random.split(root, (len(sizes), replicates))):
            for k, own in enumerate(keys):
                for i, (label, function) in enumerate(estimators.items()):
                    calls[i, j, k] = _call(label, function, own, sizes[j], level, log)
    found = _Call(*np.moveaxis(calls, -1, 0))
    labels = tuple(map(str, estimators))
    return Comparison(labels, np.array(sizes), **_statistics(found, exact))


def _call(label: str, function: Any, key: Any, budget: int, level: float, log: bool) -> _Call:
    start = time.perf_counter()
    returned = jax.block_until_ready(function(key, budget))
    seconds, value = time.perf_counter() - start, returned
    ends, flagged = (np.nan, np.nan), np.nan
    if isinstance(returned, Result):
        if returned.stopped == "interrupted":
            raise KeyboardInterrupt
        value = returned.log_value if log else returned.value
        ends = returned.log_interval(level) if log else returned.interval(level)
        flagged = 1.0 - np.all(returned.reliable)
    is_number = jax.tree_util.all_leaves([value]) and np.asarray(value).dtype.kind in "biuf"
    if not is_number or np.size(value) != 1:
        raise TypeError(
            f"The estimator {label!r} must return one real number, or a Result of one: compare "
            "each output in turn."
        )
    value, low, high = (float(np.ravel(x)[0]) for x in (value, *ends))
    return _Call(value, low, high, flagged, seconds)


def _statistics(calls: Any, truth: float) -> dict[str, np.ndarray]:
    values, count = calls.value, calls.value.shape[-1]

    def mean_and_error(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = terms.std(-1, ddof=1) if terms.shape[-1] > 1 else np.nan * terms[..., 0]
        return terms.mean(-1), spread / np.sqrt(terms.shape[-1])

    with np.errstate(all="ignore"):
        misses = values - truth
        if np.isnan(truth):
            misses = (values - values.mean(-1, keepdims=True)) * np.sqrt(count / (count - 1))
        # In units of the largest, since a tiny probability's square would underflow.
        unit = np.abs(misses).max(-1) + np.finfo(float).tiny
        misses = misses / unit[..., None]
        square, square_error = mean_and_error(misses**2)
        bias, bias_error = mean_and_error(misses + 0 * truth)
        rmse_error = np.where(square == 0, 0, square_error / (2 * np.sqrt(square)))
    covered = ((calls.low <= truth) & (truth <= calls.high)).mean(-1)
    covered = np.where(np.isnan(calls.flagged).any(-1) | np.isnan(truth), np.nan, covered)
    # Agresti and Coull's error, which is not zero when every interval holds the truth.
    adjusted = (count * covered + 2) / (count + 4)
    seconds, seconds_error = mean_and_error(calls.seconds[..., 1:])
    return {
        "values": values,
        "rmse": unit * np.sqrt(square),
        "rmse_stderr": unit * rmse_error,
        "bias": unit * bias,
        "bias_stderr": unit * bias_error,
        "coverage": covered,
        "coverage_stderr": np.sqrt(adjusted * (1 - adjusted) / (count + 4)),
        "seconds": seconds,
        "seconds_stderr": seconds_error,
        "first_seconds": calls.seconds[..., 0],
        "flagged": calls.flagged.mean(-1),
    }
