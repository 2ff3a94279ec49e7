"""Variance studies: what many replicated chains say about an estimator."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri, stdtrit

from . import checks
from .families.base import Family
from .methods import Method, NaturalGradient, ProjectedSGD
from .results import tables
from .results.result import Result
from .tasks.run import run

FEWEST_CHAINS = 20
_STOPPING = ("rtol", "atol", "time_limit", "checkpoint", "checkpoint_every")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Statistics across chains, at each sample count in `n`.

    Each has shape (len(n),), or (len(labels), len(n)) if methods or step sizes were compared.
    Without a known truth, the bias is NaN and coverage is of the mean of all chains.
    """

    labels: tuple[str, ...]
    n: np.ndarray
    mean: np.ndarray
    scaled_variance: np.ndarray
    """n times the variance across chains."""
    scaled_variance_low: np.ndarray
    """A confidence band, which allows for the chains' kurtosis."""
    scaled_variance_high: np.ndarray
    bias: np.ndarray
    bias_stderr: np.ndarray
    coverage: np.ndarray
    """The share of chains whose own interval holds the truth."""
    normality: np.ndarray
    """The p-value of D'Agostino and Pearson's test that the chains' values are normal."""
    results: tuple[Result, ...]
    """The run behind each label."""
    weights: str = "uniform"
    """Each step's weight in the average, which is the same for every method."""

    def _columns(self) -> dict[str, np.ndarray]:
        names = [field.name for field in dataclasses.fields(self)][2:-2]
        return {name: np.atleast_2d(getattr(self, name)) for name in names}

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with dimensions `label` and `n`."""
        dataset = tables.dataset(self.labels, "n", self.n, self._columns())
        return dataset.assign_attrs(weights=self.weights)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """One row for each method and sample count."""
        columns = self._columns()
        columns["weights"] = np.full(columns["mean"].shape, self.weights)
        tables.write_csv(path, self.labels, "n", self.n, columns)

    def summary(self) -> str:
        """Each method at the last sample count."""
        rows = [["", "n·Var", "band", "bias", "coverage", "normal p", ""]]
        for i, label in enumerate(self.labels):
            at = {name: table[i, -1] for name, table in self._columns().items()}
            band = f"{at['scaled_variance_low']:.4g} to {at['scaled_variance_high']:.4g}"
            bias = f"{at['bias']:.2g} ± {at['bias_stderr']:.2g}"
            shares = f"{at['coverage']:.1%}", f"{at['normality']:.2g}"
            doubt = "" if self.results[i].reliable else "unreliable"
            rows.append([label, f"{at['scaled_variance']:.4g}", band, bias, *shares, doubt])
        chains = len(self.results[0].chain_values)
        title = f"{chains:,} chains at n = {self.n[-1]:,}, with {self.weights} weights on the steps"
        return "\n".join([title, *tables.aligned(rows)])

    __repr__ = summary


def variance_study(
    phi: Callable[..., Any],
    log_density: Callable[..., Any],
    family: Family,
    *,
    key: Any,
    steps: int,
    chains: int = 1024,
    method: Method | Sequence[Method] | Mapping[str, Method] | None = None,
    step_sizes: Sequence[float] | None = None,
    truth: float | None = None,
    level: float = 0.95,
    trace: int | Sequence[int] = 25,
    **options: Any,
) -> Study:
    """Run many chains of each method on the same draws, and compare them as they go.

    Args:
        method: one method, a list of them, or a dict from labels to methods.
        step_sizes: values of C for the paper's method. They share one compilation.
        truth: the exact answer, if it is known.
        level: of the bands, and of the intervals whose coverage is counted.
        trace: how many log-spaced steps to look at, or which.

    The other arguments are those of `run`. `phi` must return one real number. All the methods get
    the same `weights`: by default their own, or "ramp" if those differ.
    """
    checks.count("chains", chains, low=FEWEST_CHAINS)
    checks.level(level)
    if truth is not None:
        checks.number("truth", truth, low=-np.inf)
    if refused := [name for name in _STOPPING if options.get(name) is not None]:
        raise ValueError(f"A study runs every method to the same length: drop {refused[0]}.")
    if options.get("over") is not None:
        raise ValueError("A study is of one problem: drop over, and pass one row as args.")
    if not np.size(trace) or not np.any(trace):
        raise ValueError("trace must give at least one step to look at.")

    def one_number(*inputs: Any) -> Any:
        value = phi(*inputs)
        if not jax.tree_util.all_leaves([value]) or np.size(value) != 1 or np.iscomplexobj(value):
            raise ValueError("A study needs phi to return one real number: study each in turn.")
        return jax.numpy.reshape(value, ())

    checks.function("phi", phi)
    methods = _labelled(method, step_sizes)
    shared = {"key": key, "steps": steps, "chains": chains, "trace": trace, **options}
    own = {each.default_weights for each in methods.values()}
    shared["weights"] = options.get("weights") or (own.pop() if len(own) == 1 else "ramp")
    results = []
    for each in methods.values():
        results.append(run(one_number, log_density, family, method=each, **shared))
        if results[-1].stopped == "interrupted":
            raise KeyboardInterrupt
    found = [_across_chains(result, truth, level) for result in results]
    single = step_sizes is None and isinstance(method, Method | None)
    n = found[0].pop("n")
    columns = {k: found[0][k] if single else np.stack([t[k] for t in found]) for k in found[0]}
    return Study(
        labels=tuple(methods), n=n, results=tuple(results), weights=shared["weights"], **columns
    )


def _labelled(method: Any, step_sizes: Sequence[float] | None) -> dict[str, Method]:
    if isinstance(method, Mapping):
        pairs = list(method.items())
    elif method is None and step_sizes is not None:
        pairs = []
    else:
        given = method if isinstance(method, list | tuple) else [method or NaturalGradient()]
        pairs = [(repr(item), item) for item in given]
    for size in np.ravel(() if step_sizes is None else step_sizes):
        pairs.append((f"C = {size:g}", ProjectedSGD(size)))
    if not pairs or not all(isinstance(item, Method) for _, item in pairs):
        raise TypeError("method and step_sizes must name at least one of am.methods, and no other.")
    labels = [str(label) for label, _ in pairs]
    return {
        f"{label} #{i + 1}" if labels.count(label) > 1 else label: pairs[i][1]
        for i, label in enumerate(labels)
    }


def _across_chains(result: Result, truth: float | None, level: float) -> dict[str, Any]:
    from scipy.stats import normaltest

    trace: Any = result.trace
    values, chains = trace.chain_values, trace.chain_values.shape[1]
    n = np.asarray(trace.evaluations) // chains
    mean, variance = values.mean(1), values.var(1, ddof=1)
    with np.errstate(all="ignore"):
        standard = (values - mean[:, None]) / np.sqrt(variance)[:, None]
        kurtosis = np.nan_to_num((standard**4).mean(1), nan=3)
        log_error = np.sqrt(np.maximum(kurtosis - (chains - 3) / (chains - 1), 0) / chains)
        band = np.exp(ndtri((1 + level) / 2) * log_error)
        half_width = stdtrit(np.maximum(n - 1, 1), (1 + level) / 2)[:, None] * trace.chain_stderr
        misses = np.abs(values - (mean[-1] if truth is None else truth))
    normality = np.full(len(n), np.nan)
    normality[variance > 0] = normaltest(standard[variance > 0], axis=1).pvalue
    return {
        "n": n,
        "mean": mean,
        "scaled_variance": n * variance,
        "scaled_variance_low": n * variance / band,
        "scaled_variance_high": n * variance * band,
        "bias": mean - (np.nan if truth is None else truth),
        "bias_stderr": np.sqrt(variance / chains),
        "coverage": (misses <= half_width).mean(1),
        "normality": normality,
    }
