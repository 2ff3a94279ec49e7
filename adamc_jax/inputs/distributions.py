"""Reading users' distributions."""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import arrays
from .axes import Axis, Normal
from .law import Law
from .spaces import StandardSpace, check_size
from .standard_normal import StandardNormal
from .tables import axis_for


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
    items = dist if isinstance(dist, list | tuple) else [dist]
    check_size(sum(item.dim if isinstance(item, StandardNormal) else 1 for item in items))
    read = {id(item): _read(name, item) for item in {id(item): item for item in items}.values()}
    blocks = [read[id(item)] for item in items]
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
    scalar = _is_univariate(dist) and not _shape(dist)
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
    if not (shape := _shape(dist)):
        return [axis_for(Law(generator, args, kwds))]
    check_size(math.prod(shape))
    columns = [np.broadcast_to(x, shape).ravel().tolist() for x in (*args, *kwds.values())]
    rows = list(zip(*columns, strict=True))
    axes = {
        row: axis_for(
            Law(generator, row[: len(args)], dict(zip(kwds, row[len(args) :], strict=True)))
        )
        for row in set(rows)
    }
    return [axes[row] for row in rows]


def _shape(dist: Any) -> tuple[int, ...]:
    """Of its parameters, which give one input for each entry."""
    if getattr(dist, "dist", dist).name == "poisson_binom":
        return ()
    parameters = (*getattr(dist, "args", ()), *getattr(dist, "kwds", {}).values())
    return np.broadcast_shapes(*map(np.shape, parameters))
