"""Reading users' distributions."""

import functools
import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from .. import arrays
from . import continuous_table, discrete_table
from .axes import Axis, Interval, LogNormal, Normal
from .spaces import StandardSpace
from .standard_normal import StandardNormal


class GaussianCopula:
    """Inputs with the given marginals, whose normal scores have the given correlation matrix."""

    def __init__(self, marginals: Sequence[Any], correlation: Any) -> None:
        self.marginals, self.correlation = list(marginals), np.array(correlation, float)
        matrix, count = self.correlation, len(self.marginals)
        if matrix.shape != (count, count):
            raise ValueError(f"correlation must have shape {(count, count)}, got {matrix.shape}.")
        if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
            raise ValueError("correlation must be symmetric, with ones on its diagonal.")
        if np.linalg.eigvalsh(matrix)[0] < -1e-10:
            raise ValueError("correlation must be positive semidefinite: no inputs can have it.")


def read_distribution(name: str, dist: Any, farthest: float) -> StandardSpace:
    """The map from standard normals to points of `dist`."""
    blocks = [_read(name, item) for item in (dist if isinstance(dist, list | tuple) else [dist])]
    entries = [entry for block, _ in blocks for entry in block]
    if not entries:
        raise ValueError(f"{name} is empty: give at least one distribution.")
    mixing = None
    if any(correlation is not None for _, correlation in blocks):
        from scipy.linalg import block_diag

        matrix = block_diag(*(np.eye(len(b)) if c is None else c for b, c in blocks))
        random = [isinstance(entry, Axis) for entry in entries]
        # The symmetric root keeps each z nearest to its own input, and allows a singular matrix.
        values, vectors = np.linalg.eigh(matrix[np.ix_(random, random)])
        mixing = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    scalar = _is_univariate(dist) and np.ndim(dist.support()[0]) == 0
    return StandardSpace(entries, farthest, mixing=mixing, scalar=scalar)


def _read(name: str, item: Any) -> tuple[list[Any], np.ndarray | None]:
    """An item's axes and constants, and their correlation."""
    if isinstance(item, StandardNormal):
        return [Normal(0, 1)] * item.dim, None
    if isinstance(item, GaussianCopula):
        each = [_read(name, marginal)[0] for marginal in item.marginals]
        if any(len(entry) != 1 for entry in each):
            raise ValueError("A GaussianCopula's marginals must each be univariate.")
        return [entry[0] for entry in each], item.correlation
    if isinstance(item, numbers.Real) or getattr(item, "shape", None) == ():
        if not arrays.is_traced(item) and not math.isfinite(item):
            raise ValueError(f"A constant in {name} must be finite, got {item}.")
        return [item], None
    if type(item).__name__ == "multivariate_normal_frozen":
        std = np.sqrt(np.diag(item.cov))
        entries = [Normal(m, s) if s > 0 else m for m, s in zip(item.mean, std, strict=True)]
        return entries, item.cov / np.maximum(np.outer(std, std), 1e-300)
    if not _is_univariate(item):
        raise TypeError(
            f"{name} must be am.StandardNormal(dim), a frozen scipy.stats distribution such as "
            "stats.gamma(2), a multivariate normal, an am.GaussianCopula, or a list of these and "
            f"constants; got {item!r}."
        )
    try:
        return _axes(item), None
    except ValueError as error:
        label = getattr(item, "dist", item).name
        raise ValueError(f"The distribution {label} in {name} cannot be used: {error}.") from error


def _is_univariate(item: Any) -> bool:
    stats = sys.modules.get("scipy.stats")
    generator = getattr(item, "dist", item)
    if stats is None or not isinstance(generator, stats.rv_continuous | stats.rv_discrete):
        return False
    return generator is not item or generator.numargs == 0 or hasattr(generator, "xk")


def _axes(dist: Any) -> list[Axis]:
    generator = getattr(dist, "dist", dist)
    args, kwds = getattr(dist, "args", ()), getattr(dist, "kwds", {})
    if arrays.is_traced((args, kwds)):
        raise ValueError("its parameters are traced; pass them to your function through args")
    standard = getattr(sys.modules["scipy.stats"], generator.name, None)
    if (
        standard is None
        or type(standard) is not type(generator)
        or generator.name == "poisson_binom"
    ):
        return [_custom_axis(dist, arrays.real())]
    columns = np.broadcast_arrays(*args, *kwds.values())
    rows = zip(*(column.ravel().tolist() for column in columns), strict=True) if columns else [()]
    return [_standard_axis(standard, row, tuple(kwds), arrays.real()) for row in rows]


@functools.lru_cache(maxsize=1024)
def _standard_axis(generator: Any, values: Any, names: tuple[str, ...], precision: Any) -> Axis:
    positional = len(values) - len(names)
    dist = generator(*values[:positional], **dict(zip(names, values[positional:], strict=True)))
    low, high = map(float, dist.support())
    if not low <= high:
        raise ValueError(f"its parameters {values} are not valid")
    if generator.name == "norm":
        return Normal(dist.mean(), dist.std())
    if generator.name == "uniform":
        return Interval(low, high)
    if generator.name == "lognorm":
        median = float(dist.median())
        return LogNormal(low, median, math.log((dist.ppf(ndtr(1)) - low) / (median - low)))
    return _custom_axis.__wrapped__(dist, precision)


@functools.lru_cache(maxsize=64)
def _custom_axis(dist: Any, precision: Any) -> Axis:
    discrete = isinstance(getattr(dist, "dist", dist), sys.modules["scipy.stats"].rv_discrete)
    return discrete_table.tabulate(dist) if discrete else continuous_table.tabulate(dist)
