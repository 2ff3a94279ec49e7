"""The host loop: chunks of compiled steps, with progress, checkpoints and stopping between them."""

import bisect
import signal
import time

import jax
import numpy as np

from .. import arrays
from ..errors import warn
from ..results.display import headline
from ..results.result import Result, Trace
from . import faults, stopping
from .checkpoint import Checkpoint
from .job import Job
from .memory import check_fits
from .options import Control
from .placement import Runner, SplitRunner, agreed
from .progress import Progress
from .transformed import is_transformed, run_transformed

CHUNK_SECONDS = 0.4
FIRST_CHUNK_NUMBERS = 2**22


def drive(job: Job, control: Control) -> Result:
    """Run a job. Under jit, vmap or grad it becomes part of the caller's program."""
    last = job.stages[-1]
    check_fits(job, len(control.traced_steps(last.steps)))
    if is_transformed(job):
        return run_transformed(job, control)
    result = _Run(job, control).finish()
    if result.stopped == "interrupted":
        message = f"Interrupted: the result holds the {result.evaluations:,} evaluations so far."
        warn(message, UserWarning)
    for sentence in result.warnings:
        warn(sentence)
    return result


class _Run:
    def __init__(self, job: Job, control: Control) -> None:
        self.job, self.control = job, control
        self.identity = job.identity()
        self.checkpoint, resumed = None, None
        if control.checkpoint is not None:
            self.checkpoint = Checkpoint(control.checkpoint, control.checkpoint_every)
            resumed = self.checkpoint.resume(job, self.identity)
        self.position = resumed or job.first_position()
        self.rows: list[Trace] = []
        self.signals = stopping.Signals()

    def finish(self) -> Result:
        job = self.job
        runners = {
            index: (SplitRunner if stage.estimator.method.compiled_apart else Runner)(
                stage.estimator,
                stage.tiling(job.theta0),
                job.stage_key(index),
                stage.chains,
                arrays.take(self.position.state, 0)
                if index == self.position.stage
                else stage.start(job.theta0),
            )
            for index, stage in enumerate(job.stages)
            if index >= self.position.stage
        }
        for runner in runners.values():
            runner.wait_until_compiled()
        self.started, self.progress = time.monotonic(), Progress(self.control.progress, job.budget)
        with self.signals.catching(terminate=self.checkpoint is not None):
            try:
                stopped = self._run_stage(runners[self.position.stage])
                if stopped == "budget" and not job.is_last(self.position):
                    self.position = job.hand_over(self.position)
                    stopped = self._run_stage(runners[1])
            except KeyboardInterrupt:
                if self.position.step == self.position.spent == 0:
                    raise
                stopped = "interrupted"
            finally:
                self.progress.close()
            result = self._result(stopped)
            if self.checkpoint:
                self.checkpoint.write(result)
        if self.signals.received == signal.SIGTERM:
            # The checkpoint is safe, so the signal now does what it would have done.
            signal.raise_signal(signal.SIGTERM)
        return result

    def _run_stage(self, runner: Runner) -> str:
        """Advance to the end of the current stage, or until there is a reason to stop."""
        job, control, stretch = self.job, self.control, runner.tiling.stretch
        end, last = job.steps(self.position), job.is_last(self.position)
        rows = set(control.traced_steps(end) if last else ())
        marks = sorted({end, *rows})
        testing = last and control.has_tolerance
        if testing and self._is_at_check(stretch) and self._tolerance_met():
            return "tolerance"
        length = self._first_chunk()
        while (step := self.position.step) < end:
            check = stopping.next_check(job, self.position, stretch) if testing else end
            # Chunks end where stretches do, so timing cannot change a single bit of the result.
            paced = (step + max(length, stretch)) // stretch * stretch
            epoch_end = (step // 2**32 + 1) * 2**32
            count = min(marks[bisect.bisect(marks, step)], check, paced, epoch_end) - step

            before = time.monotonic()
            state, taken = runner.advance(self.position.state, step, count)
            seconds = time.monotonic() - before
            if len(faults.faulty_chains(state)):
                faults.raise_fault(runner, self.position.state, step, taken)
            self.position = job.moved(self.position, state, taken)
            if self.position.step in rows:
                self.rows.append(job.snapshot(self.position))
            self.progress.show(job.evaluations(self.position), self._headline)

            if testing and self.position.step == check and self._tolerance_met():
                return "tolerance"
            if last and self.position.step == end:
                break
            late = time.monotonic() - self.started >= (control.time_limit or np.inf)
            due = self.checkpoint is not None and self.checkpoint.is_due()
            received, late_anywhere, due_anywhere, seconds = agreed(
                self.signals.received, late, due, seconds
            )
            if received or late_anywhere:
                self.signals.received = int(received)
                return "interrupted" if received else "time"
            if self.checkpoint and due_anywhere:
                self.checkpoint.write(self._result("interrupted"))
            if taken < count:
                break
            affordable = count * CHUNK_SECONDS / max(seconds, 1e-4)
            length = int(min(affordable, 16 * max(count, length), 2**30))
        return "budget"

    def _first_chunk(self) -> int:
        stage = self.job.stages[self.position.stage]
        if stage.estimator.integrand.calls_host or self.checkpoint or self.control.time_limit:
            return 1
        return FIRST_CHUNK_NUMBERS // (stage.chains * stage.numbers_per_step(self.job.theta0))

    def _is_at_check(self, stretch: int) -> bool:
        before = self.position._replace(step=self.position.step - 1)
        return stopping.next_check(self.job, before, stretch) == self.position.step

    def _tolerance_met(self, margin: bool = True) -> bool:
        return stopping.tolerance_met(self.job, self.position, self.control, margin)

    def _headline(self) -> str:
        adapting = not self.job.is_last(self.position)
        return "adapting" if adapting else headline(self.job.result(self.position))

    def _result(self, stopped: str) -> Result:
        if self.rows:
            new = jax.tree.map(lambda *rows: np.stack(rows), *self.rows)
            parts = [new] if self.position.trace is None else [self.position.trace, new]
            trace = jax.tree.map(lambda *parts: np.concatenate(parts), *parts)
            self.position, self.rows = self.position._replace(trace=trace), []
        ran_out = self.control.has_tolerance and stopped in ("budget", "time")
        return self.job.result(
            self.position,
            stopped=stopped,
            tolerance_missed=ran_out and not self._tolerance_met(margin=False),
            identity=tuple(self.identity.items()),
            keys=(self.identity["key"],),
        )
