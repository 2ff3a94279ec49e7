"""SciPy's frozen univariate distributions, with one input for each entry of their parameters."""

import math
from typing import Any

import numpy as np

from ... import arrays
from ..law import Law
from ..spaces import check_size
from ..tables import axis_for
from .source import Reader, Source, is_a


def read(item: Any, reader: Reader) -> Source | None:
    generator = getattr(item, "dist", item)
    if not is_a(generator, "scipy.stats", "rv_continuous", "rv_discrete"):
        return None
    if generator is item and generator.numargs and not hasattr(generator, "xk"):
        raise ValueError(f"it must be frozen with its parameters, as {item.name}({item.shapes})")
    return source_of(generator, getattr(item, "args", ()), getattr(item, "kwds", {}))


def source_of(generator: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> Source:
    if arrays.is_traced((args, kwds)):
        raise ValueError("its parameters are traced; pass them to your function through args")
    parameters = (*args, *kwds.values())
    shape = np.broadcast_shapes(*map(np.shape, parameters))
    if not shape or generator.name == "poisson_binom":
        return Source([axis_for(Law(generator, args, kwds))], ())

    def law(row: tuple[Any, ...]) -> Law:
        return Law(generator, row[: len(args)], dict(zip(kwds, row[len(args) :], strict=True)))

    check_size(math.prod(shape))
    rows = list(zip(*(np.broadcast_to(x, shape).ravel().tolist() for x in parameters), strict=True))
    axes = {row: axis_for(law(row)) for row in set(rows)}
    return Source([axes[row] for row in rows], shape)
