"""A task with `over`: first the problems that can share a run, and then the others one by one."""

import dataclasses
import signal
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .. import arrays
from ..errors import NonFiniteError, ReliabilityWarning, StorageError
from ..families.affine import AffineNormal
from ..noise import root_key
from ..noise.threefry import threefry
from ..results import stacks
from ..results.mixed import Mixed
from ..results.notes import Notes
from ..results.result import Result
from ..runtime import hosts
from ..runtime.checkpoint import SharedCheckpoint
from ..runtime.driver import announce
from ..runtime.options import Control
from ..runtime.progress import Progress
from ..runtime.signals import Signals
from .options import read_control
from .over import Over, drive_rows, saved_rows
from .request import Request, TaskOptions
from .together import Together, adapted_together
from .with_method import has_own_method, job_with_method

Read = Callable[[Any, Any, Mapping[str, Any]], Request]
"""One problem's request, from a key, a budget and options."""
Solve = Callable[[Request], Result]


def solve_many(
    read: Read, solve: Solve, over: Over, key: Any, budget: Any, options: Mapping[str, Any]
) -> Result:
    control, key = read_control(options, TaskOptions, ("budget",)), root_key(key)
    unsaved = {**options, "checkpoint": None, "checkpoint_every": None}
    first = read(key, budget, over.for_row(unsaved, 0))
    is_traced = arrays.is_staged((key, first.integrand, over.leaves))
    saved = None if is_traced else saved_rows(control, over)
    if has_own_method(options):
        if saved:
            plan = read(key, saved.choices["planned_for"], over.for_row(unsaved, 0))
            first = dataclasses.replace(plan, budget=max(first.budget, plan.budget))
        return drive_rows(job_with_method(first), over, control)
    if not is_traced:
        many = Batch(read, solve, over, first, unsaved, control, has_budget=budget is not None)
        return announce(many.finish(saved))
    if together := adapted_together(first, over, None):
        return drive_rows(together.job, over, control, together.starts, together.notes)

    def one(row: Any, leaves: list[Any]) -> Result:
        return solve(read(_row_key(key, row), budget, over.with_args(options, leaves)))

    return jax.vmap(one)(np.arange(over.problems, dtype=np.uint32), over.leaves)


def _row_key(key: Any, row: Any) -> Any:
    counter = arrays.numpy_for(row).asarray(row, np.uint32)[None], np.uint32(0x0E2)
    return arrays.numpy_for((key, row)).concatenate(threefry((key[:1], key[1:]), counter))


@dataclasses.dataclass
class Batch:
    """One call's progress through its problems, on the host."""

    read: Read
    solve: Solve
    over: Over
    first: Request
    options: Mapping[str, Any]
    control: Control
    has_budget: bool

    def finish(self, saved: Result | None) -> Result:
        control, first = self.control, self.first
        self.started, self.stopped, self.signals = time.monotonic(), "budget", Signals()
        self.alone: dict[int, Result] = dict(getattr(saved, "_alone", {}))
        self.not_finite = np.zeros(self.over.problems, bool)
        self.file = None
        if control.checkpoint is not None:
            self.file = SharedCheckpoint(control.checkpoint, control.checkpoint_every)
        with self.signals.catching(terminate=bool(self.file), interrupt=False):
            with warnings.catch_warnings():
                # The whole result gives one warning for all its problems.
                warnings.simplefilter("ignore", ReliabilityWarning)
                warnings.filterwarnings("ignore", "Interrupted")
                rest = self._solve_together(getattr(saved, "_stack", saved))
                failure = self._solve_alone(rest, first.budget - self.spent)
            result = self._whole()
            if self.file and not isinstance(failure, StorageError):
                self.file.whole = lambda whole: whole
                self.file.write(lambda: result)
        if self.signals.received == signal.SIGTERM:
            signal.raise_signal(signal.SIGTERM)
        if failure:
            vars(failure)["result"] = result
            raise failure
        return result

    def _solve_together(self, saved: Result | None) -> np.ndarray:
        """Returns the rows that it leaves."""
        was_joint = bool(saved and saved.choices.get("family") == AffineNormal.__name__)
        together: Together | None = None
        if was_joint or not saved:
            together = adapted_together(self.first, self.over, saved)
        if was_joint and not together:
            raise StorageError(
                f"The checkpoint {self.control.checkpoint} is of a different problem or settings. "
                "Repeat the original call, or choose another path."
            )
        self.spent = (
            together.job.spent if together else int(saved._position.spent[0]) if saved else 0
        )
        is_served = together.notes["is_running"] if together else np.zeros(self.over.problems, bool)
        if not (together and is_served.any()):
            first, keeps = self.first, bool(self.options.get("covariance"))
            about = first.task, first.integrand.reported, first.curve.at if first.curve else ()
            self.stack = Result(*stacks.blank(*about, self.over.problems, self.spent, keeps))
        else:
            if self.file:
                self.file.saved, self.file.whole = saved, self._with_stack
            limit = self._time_for(is_served.mean())
            control = dataclasses.replace(self.control, checkpoint=self.file, time_limit=limit)
            self.stack = drive_rows(together.job, self.over, control, *together[1:])
            self.stopped = self.stack.stopped
        return np.flatnonzero(~is_served)

    def _solve_alone(self, rows: np.ndarray, budget: int) -> Exception | None:
        """Returns any error that stopped it."""
        progress = Progress(self.control.progress if len(rows) else False, len(rows) * budget)
        try:
            for done, row in enumerate(map(int, rows)):
                limit = self._time_for(1 / (len(rows) - done))
                if hosts.agreed(self.signals.received or self.stopped == "interrupted")[0]:
                    self.stopped = "interrupted"
                    break
                if limit is not None and limit <= _NO_TIME:
                    self.stopped = "time"
                    break
                progress.show(done * budget, f"searching: problem {done + 1:,} of {len(rows):,}")
                self._solve_one(row, budget, limit)
        except KeyboardInterrupt:
            self.stopped = "interrupted"
        except Exception as error:
            error.add_note(f"This is problem {row} of over. The error's result has the others.")
            self.stopped = "interrupted"
            return error
        finally:
            progress.close()
        return None

    def _solve_one(self, row: int, budget: int, time_limit: float | None) -> None:
        options = {**self.options, "progress": False, "time_limit": time_limit}
        if self.file:
            self.file.saved, self.file.whole = self.alone.get(row), lambda x: self._with_row(row, x)
            options |= {"checkpoint": self.file, "checkpoint_every": self.control.checkpoint_every}
        request = self.read(_row_key(self.first.key, row), budget, self.over.for_row(options, row))
        try:
            result = self.solve(request)
        except NonFiniteError:
            self.alone.pop(row, None)
            self.not_finite[row] = True
        else:
            self._keep(row, result)
            order = "tolerance", "budget", "time", "interrupted"
            is_first = len(self.alone) == 1 and not self.stack._position.samples.any()
            self.stopped = max([result.stopped, *[self.stopped] * (not is_first)], key=order.index)

    def _time_for(self, share: float) -> float | None:
        """Without a budget only time ends a problem, so each gets its share of what is left."""
        if self.control.time_limit is None:
            return None
        passed = hosts.agreed(time.monotonic() - self.started)[0]
        return max((self.control.time_limit - passed) * (self.has_budget or share), _NO_TIME)

    def _keep(self, row: int, result: Result) -> None:
        self.alone[row] = dataclasses.replace(result, _evaluations=result.evaluations + self.spent)

    def _with_row(self, row: int, result: Result) -> Result:
        self._keep(row, result)
        return self._whole("interrupted")

    def _with_stack(self, stack: Result) -> Result:
        self.stack = stack
        return self._whole("interrupted")

    def _whole(self, stopped: str | None = None) -> Result:
        description, position = self.stack._description, self.stack._position
        stack = dataclasses.replace(
            self.stack,
            _description=description._replace(stopped=stopped or self.stopped),
            _position=position._replace(notes=position.notes | Notes(not_finite=self.not_finite)),
        )
        return Mixed.of(stack, self.alone)


_NO_TIME = 1e-9
