"""The host loop: chunks of compiled steps, with progress, checkpoints and stopping between them."""

import bisect
import signal
import time
from typing import NamedTuple

import jax
import numpy as np

from .. import arrays
from ..errors import warn
from ..results.display import headline
from ..results.records import Trace
from ..results.result import Result
from . import faults, probes, stopping
from .checkpoint import Checkpoint
from .job import Job, is_searching
from .memory import check_fits
from .options import Control
from .placement import Runner, agreed, from_first_host
from .progress import Progress
from .searching import Answerer
from .session import Session
from .transformed import is_transformed, run_transformed

CHUNK_SECONDS = 0.4
FIRST_CHUNK_NUMBERS = 2**22
BRIEF_SECONDS = 3.0


def drive(job: Job, control: Control, saved: Result | None = None) -> Result:
    """Run a job. Under jit, vmap or grad it becomes part of the caller's program.

    `saved` stands in for what the checkpoint holds.
    """
    last = job.stages[-1]
    check_fits(job, len(control.traced_steps(last.steps)))
    if is_transformed(job):
        return run_transformed(job, control)
    result = _Run(job, control, saved or control.saved).finish()
    if result.stopped == "interrupted":
        message = f"Interrupted: the result holds the {result.evaluations:,} evaluations so far."
        warn(message, UserWarning)
    for sentence in result.warnings:
        warn(sentence)
    return result


class _Verdict(NamedTuple):
    """What the hosts agree on between chunks. Each field is the largest over them."""

    stopped: str | None
    checkpoint_due: bool
    searching: bool
    seconds: float


class _Run:
    def __init__(self, job: Job, control: Control, saved: Result | None) -> None:
        self.job, self.control = job, control
        self.identity = job.identity()
        self.calls_host = job.stages[-1].estimator.integrand.calls_host
        self.checkpoint, resumed, self.saves_each_batch = None, None, False
        if control.checkpoint is not None:
            # A black box's calls may be worth far more than the time that a write takes.
            self.saves_each_batch = self.calls_host and not control.checkpoint_every
            interval = 0 if self.saves_each_batch else control.checkpoint_every
            self.checkpoint = Checkpoint(control.checkpoint, interval)
            resumed = self.checkpoint.resume(saved, job, self.identity)
        self.position = resumed or job.first_position()
        self.probes = self.position.probes
        self.needs_probes = probes.are_needed(job.stages[0].estimator)
        self.rows: list[Trace] = []
        self.signals = stopping.Signals()
        self.runners: dict[int, Runner] = {}
        self.started = time.monotonic()

    def finish(self) -> Result:
        job, answerer = self.job, None
        if (
            self.checkpoint
            and self.needs_probes
            and not (self.probes or is_searching(self.position))
        ):
            theta = arrays.take(self.position.state.theta, 0)
            self.probes = probes.drawn(job.stages[0].estimator, theta, job.search_key)
        if job.search and is_searching(self.position):
            answerer = Answerer(job.search, job.stages[0].estimator)
        # A black box gets its first batch at once, in case it cannot take it.
        if answerer is None or not self.calls_host:
            self._compile(wait=answerer is None)
        if answerer and self.control.time_limit:
            answerer.wait_until_compiled()
        self.started, self.progress = time.monotonic(), Progress(self.control.progress, job.budget)
        with self.signals.catching(terminate=self.checkpoint is not None):
            try:
                stopped = self._search(answerer) if answerer else None
                stopped = stopped or self._run_stage(self.runners[self.position.stage])
                if stopped == "budget" and not job.is_last(self.position):
                    self.position = job.hand_over(self.position)
                    stopped = self._run_stage(self.runners[1])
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
        elif self.signals.received and (stopped != "interrupted" or self._is_brief()):
            interrupt = KeyboardInterrupt()
            vars(interrupt)["result"] = result
            raise interrupt
        return result

    def _is_brief(self) -> bool:
        """Whether it costs nothing to repeat, so that Ctrl-C is meant for a loop around it."""
        done = self.job.evaluations(self.position) / self.job.budget
        quick = time.monotonic() - self.started < BRIEF_SECONDS * done
        return quick and not (self.checkpoint or self.calls_host or jax.process_count() > 1)

    def _compile(self, wait: bool = False) -> None:
        """A search can run meanwhile, unless the clock must leave the compilation out."""
        job, before = self.job, time.monotonic()
        self.runners = {
            index: Runner(
                stage.estimator,
                stage.tiling(job.theta0),
                job.stage_key(index),
                stage.chains,
                stage.start(job.theta0),
            )
            for index, stage in enumerate(job.stages)
            if index >= self.position.stage
        }
        if wait or self.control.time_limit:
            for runner in self.runners.values():
                runner.wait_until_compiled()
        self.started += time.monotonic() - before

    def _search(self, answerer: Answerer) -> str | None:
        """Answer the search's questions until it has a proposal, or there is a reason to stop."""
        job, pause, searching = self.job, 0.0, True
        assert job.search
        session = Session(job.search, job.search_key, self.position.state.memory)

        def note_probes() -> None:
            if self.needs_probes and session.spent:
                self.probes = probes.chosen_from(*session.recent())

        def note_position() -> None:
            note_probes()
            if session.spent:
                latest = session.question.latest
                self.position = job.in_search(session.spent, session.record(), latest)

        while searching:
            until = time.monotonic() + pause
            try:
                while session.outcome is None:
                    answerer.serve(session)
                    if self.signals.received or time.monotonic() >= until:
                        break
            except KeyboardInterrupt:
                note_position()
                raise
            self.progress.show(session.spent, self._headline)
            verdict = self._confer(searching=session.outcome is None)
            if (searching := verdict.searching) and verdict.stopped:
                note_position()
                return verdict.stopped
            if verdict.checkpoint_due:
                note_position()
                self._write_checkpoint()
            if not self.runners:
                self._compile()
            pause = 0 if self.saves_each_batch else CHUNK_SECONDS / 4
        assert session.outcome
        note_probes()
        outcome, spent = from_first_host((answerer.located(session.outcome), session.spent))
        self.position = job.after_search(outcome, int(spent))
        return None

    def _confer(self, searching: bool = False, seconds: float = 0.0) -> _Verdict:
        late = time.monotonic() - self.started >= (self.control.time_limit or np.inf)
        due = self.checkpoint is not None and self.checkpoint.is_due()
        received, *flags, seconds = agreed(self.signals.received, late, due, searching, seconds)
        late, due, searching = map(bool, flags)
        if received:
            self.signals.received = int(received)
        stopped = "interrupted" if received else "time" if late else None
        return _Verdict(stopped, due, searching, seconds)

    def _write_checkpoint(self) -> None:
        assert self.checkpoint
        self.checkpoint.write(self._result("interrupted"))

    def _run_stage(self, runner: Runner) -> str:
        """Advance to the end of the current stage, or until there is a reason to stop."""
        job, control, stretch = self.job, self.control, runner.tiling.stretch
        end, last = job.steps(self.position), job.is_last(self.position)
        if self.position.notes.get("complement"):
            runner.use(job.estimator(self.position))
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
            state = runner.advance(self.position.state, step, count)
            seconds = time.monotonic() - before
            if len(faults.faulty_chains(state)):
                faults.raise_fault(runner, self.position.state, step, count)
            self.position = job.moved(self.position, state, count)
            if self.position.step in rows:
                self.rows.append(job.snapshot(self.position))
            self.progress.show(job.evaluations(self.position), self._headline)

            if testing and self.position.step == check and self._tolerance_met():
                return "tolerance"
            if last and self.position.step == end:
                break
            verdict = self._confer(seconds=seconds)
            if verdict.stopped:
                return verdict.stopped
            if verdict.checkpoint_due:
                self._write_checkpoint()
            affordable = count * CHUNK_SECONDS / max(verdict.seconds, 1e-4)
            longest = 1 if self.saves_each_batch else 2**30
            length = int(min(affordable, 16 * max(count, length), longest))
        return "budget"

    def _first_chunk(self) -> int:
        stage = self.job.stages[self.position.stage]
        if self.calls_host or self.checkpoint or self.control.time_limit:
            return 1
        return FIRST_CHUNK_NUMBERS // (stage.chains * stage.numbers_per_step(self.job.theta0))

    def _is_at_check(self, stretch: int) -> bool:
        before = self.position._replace(step=self.position.step - 1)
        return stopping.next_check(self.job, before, stretch) == self.position.step

    def _tolerance_met(self, margin: bool = True) -> bool:
        return stopping.tolerance_met(self.job, self.position, self.control, margin)

    def _headline(self) -> str:
        adapting = not self.job.is_last(self.position)
        return "adapting" if adapting else headline(self.job.result(self.position)._rows())

    def _result(self, stopped: str) -> Result:
        if self.rows:
            new = jax.tree.map(lambda *rows: np.stack(rows), *self.rows)
            parts = [new] if self.position.trace is None else [self.position.trace, new]
            trace = jax.tree.map(lambda *parts: np.concatenate(parts), *parts)
            self.position, self.rows = self.position._replace(trace=trace), []
        ran_out = self.control.has_tolerance and stopped in ("budget", "time")
        return self.job.result(
            self.position._replace(probes=self.probes),
            stopped=stopped,
            tolerance_missed=ran_out and not self._tolerance_met(margin=False),
            identity=tuple(self.identity.items()),
            keys=(self.identity["key"],),
        )
