"""The library's own exception and warning categories, and how they reach the user."""

import importlib
import inspect
import warnings
from typing import Any


class ReliabilityWarning(UserWarning):
    """A run's estimate or error bar should not be taken at face value."""


class NonFiniteError(ValueError):
    """A function returned NaN or infinity. `point` is an input at which it did."""

    def __init__(self, message: str, point: Any = None) -> None:
        super().__init__(message)
        self.point = point


class StorageError(ValueError, OSError):
    """A result or checkpoint could not be read, written or resumed. The file is unchanged."""

    result: Any = None
    """What had been computed, if a run ended because its checkpoint could not be written."""


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn from the user's own line, however deep in the library this is called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional(module: str, feature: str) -> Any:
    """Import a library that only `feature` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(f"{feature} needs {library}: pip install {library}.") from error
