"""The options that control a run without changing what it estimates."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..errors import StorageError
from ..results.mixed import load
from ..results.result import Result
from .checkpoint import SharedCheckpoint


@dataclasses.dataclass(frozen=True)
class Control:
    rtol: float | None = None
    atol: float | None = None
    time_limit: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float | None = None
    progress: bool | None = None
    trace: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in ("rtol", "atol", "time_limit", "checkpoint_every"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name), inclusive=name == "checkpoint_every")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path, got {self.checkpoint!r}.")
        if self.checkpoint is None and self.checkpoint_every is not None:
            raise ValueError("checkpoint_every needs a file: also pass checkpoint=path.")
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {self.progress!r}.")

    @functools.cached_property
    def saved(self) -> Result | None:
        """What an earlier run left in the checkpoint, if anything."""
        if (path := self.checkpoint) is None:
            return None
        if self.shared_file:
            return self.shared_file.saved
        if not Path(path).resolve().parent.is_dir():
            raise StorageError(
                f"The folder of checkpoint={os.fspath(path)!r} does not exist: make it."
            )
        return load(path) if Path(path).exists() else None

    @property
    def shared_file(self) -> SharedCheckpoint | None:
        """If this run is one of several, whose results make up one checkpoint."""
        return self.checkpoint if isinstance(self.checkpoint, SharedCheckpoint) else None

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    @property
    def may_stop_early(self) -> bool:
        return self.has_tolerance or self.time_limit is not None

    def host_only(self) -> list[str]:
        """The options in use that need a host loop."""
        names = ("rtol", "atol", "time_limit", "checkpoint", "progress")
        return [name for name in names if getattr(self, name)]

    def traced_steps(self, steps: int) -> list[int]:
        """The steps after which the trace has a row."""
        wanted: Any = 50 if self.trace is True else self.trace
        if wanted is None or wanted is False:
            return []
        if np.ndim(wanted) == 0:
            rows = checks.count("trace", wanted, high=10**6)
            return sorted({min(round(x), steps) for x in np.geomspace(steps, 1, rows)})
        return sorted({checks.count("each step in trace", step, high=steps) for step in wanted})
