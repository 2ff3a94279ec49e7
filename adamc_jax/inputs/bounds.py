"""Reading the bounds of an integral."""

import math
from typing import Any

import numpy as np

from .. import arrays
from .axes import Axis, HalfLine, Interval, Line
from .spaces import StandardSpace, check_size


def read_bounds(bounds: Any, farthest: float) -> StandardSpace:
    """The map from standard normals onto a box. A bare (low, high) gives scalar points."""
    check_size(
        len(bounds)
        if isinstance(bounds, list | tuple)
        else math.prod(getattr(bounds, "shape", ())) // 2
    )
    try:
        scalar = not isinstance(bounds[0], list | tuple) and np.ndim(bounds[0]) == 0
        pairs = [(low, high) for low, high in ([bounds] if scalar else bounds)]
        axes = [_axis(*(x if arrays.is_traced(x) else float(x) for x in pair)) for pair in pairs]
    except (TypeError, ValueError, LookupError) as error:
        raise ValueError(
            "bounds must be pairs [(low, high), ...] with low < high, either of which may be "
            f"infinite; got {bounds!r} ({error})."
        ) from error
    if not axes:
        raise ValueError("bounds is empty: give one (low, high) for each dimension.")
    return StandardSpace(axes, farthest, scalar=scalar, volume=True)


def _axis(low: Any, high: Any) -> Axis:
    if not arrays.is_traced((low, high)) and not arrays.as_real(low) < arrays.as_real(high):
        raise ValueError(f"{low} is not below {high} in {arrays.real()}")
    open_below, open_above = (not arrays.is_traced(x) and math.isinf(x) for x in (low, high))
    if open_below:
        return Line() if open_above else HalfLine(high, -1)
    return HalfLine(low, 1) if open_above else Interval(low, high)
