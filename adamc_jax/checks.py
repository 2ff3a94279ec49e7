"""Checks of users' arguments, with messages that name the argument and the remedy."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


def count(name: str, value: Any, *, low: int = 1, high: int = 2**53) -> int:
    """`value` as an int in [low, high]. Whole floats such as 1e6 are accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets the program's shape: pass a Python int, not a traced value.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not (math.isfinite(value) and value == math.floor(value) and low <= float(value) <= high):
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def number(name: str, value: Any, *, low: float = 0.0, inclusive: bool = False) -> Any:
    """`value` as a finite float above `low`. A traced value passes unchecked."""
    if isinstance(value, jax.core.Tracer):
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not (math.isfinite(value) and (value >= low if inclusive else value > low)):
        bound = f"at least {low:g}" if inclusive else f"above {low:g}"
        raise ValueError(f"{name} must be finite and {bound}, got {value!r}.")
    return float(value)


def level(value: Any) -> None:
    if not number("level", value) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {value}.")


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}.")
    return value


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}.")
