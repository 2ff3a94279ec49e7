"""Standard normals and constants."""

import math
import numbers
from typing import Any

from ... import arrays
from ..axes import Normal
from ..spaces import check_size
from ..standard_normal import StandardNormal
from .source import Reader, Source


def read(item: Any, reader: Reader) -> Source | None:
    if isinstance(item, StandardNormal):
        check_size(item.dim)
        return Source([Normal(0, 1)] * item.dim, (item.dim,))
    if isinstance(item, numbers.Real) or getattr(item, "ndim", None) == 0:
        if not arrays.is_traced(item) and not math.isfinite(item):
            raise ValueError(f"a constant must be finite, got {item}")
        return Source([item], ())
    return None
