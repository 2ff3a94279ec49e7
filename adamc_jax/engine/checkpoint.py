"""Saving a run at intervals, and resuming it."""

import os
import time
from typing import Any

import jax
import numpy as np

from ..arrays import Tree
from ..errors import StorageError
from ..results import storage
from ..results.records import Position
from ..results.result import Result
from . import probes
from .job import Job, is_searching
from .placement import agreed

DEFAULT_INTERVAL = 30.0


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], interval: float | None) -> None:
        self._path = path
        self._interval = DEFAULT_INTERVAL if interval is None else interval
        self._next = 0.0

    def resume(self, saved: Result | None, job: Job, identity: dict[str, str]) -> Position | None:
        """Where the saved run stands, or None if there is none yet."""
        step = -1 if saved is None else int(saved._position.step) % 2**20
        highest, lowest = agreed(step, -step)
        if highest != -lowest:
            raise StorageError(f"The hosts see different files at {self._path}: use a shared disk.")
        if saved is None:
            return None
        description, position = saved._description, saved._position
        if len(description.keys) != 1:
            raise StorageError(f"{self._path} holds a merged or traced result, which cannot go on.")
        recorded = dict(description.identity)
        changed = [name for name in identity if identity[name] != recorded.get(name)]
        if not changed and position.probes:
            differs = probes.have_changed(position.probes, job.stages[0].estimator, job.theta0)
            changed = ["the function's values"] * bool(agreed(differs)[0])
        if changed:
            raise StorageError(
                f"The checkpoint {self._path} is of a different problem or settings: "
                f"{', '.join(changed)} changed. Repeat the original call, or choose another path."
            )
        position = _live(job, position)._replace(probes=position.probes)
        if job.evaluations(position) > job.budget:
            raise StorageError(
                f"The checkpoint {self._path} already holds {job.evaluations(position):,} "
                "evaluations, more than this call allows. Raise steps or budget, or use am.load."
            )
        if jax.process_index() == 0:
            storage.remove_partial_files(self._path)
        return position

    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def write(self, result: Result) -> None:
        """Only the first host writes, but a failure stops them all."""
        failure = None
        if jax.process_index() == 0:
            try:
                result.save(self._path)
            except StorageError as error:
                failure = error
        if agreed(failure is not None)[0]:
            failure = failure or StorageError(f"The first host could not write {self._path}.")
            failure.result = result
            raise failure
        self._next = time.monotonic() + self._interval


def _live(job: Job, saved: Position) -> Position:
    """A saved position, in the containers that the job's parts use."""
    if is_searching(saved):
        return job.in_search(int(saved.spent), saved.state.memory, None)
    stage, step, spent = (int(x) for x in saved[:3])
    state = _restructure(job.stages[stage].start(job.theta0), saved.state)
    trace = saved.trace and saved.trace._replace(theta=_restructure(job.theta0, saved.trace.theta))
    notes = saved.notes if stage == len(job.stages) - 1 else {}
    return Position(stage, step, spent, float(saved.samples), state, notes, trace)


def _restructure(template: Tree, saved: Any) -> Tree:
    """A file keeps the arrays in order, but not the classes of their containers."""
    return jax.tree.unflatten(jax.tree.structure(template), map(np.asarray, jax.tree.leaves(saved)))
