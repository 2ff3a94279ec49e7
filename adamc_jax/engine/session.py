"""A search in progress, and the record of its answers from which it can be rebuilt."""

import contextlib
import functools
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..backend import heap
from .questions import Answer, Outcome, Question, Searcher, joined

LONGEST_RECORD = 2**23
"""In numbers. Only gradients fill it, and a resumed search computes the rest of those again."""


class Session:
    """`question` is the one that awaits an answer, until there is an `outcome`."""

    question: Question

    def __init__(self, searcher: Searcher, key: Any, record: Sequence[Any] = ()) -> None:
        heap.reuse_temporaries()
        self.outcome: Outcome | None = None
        self.spent, self._search = 0, searcher.begin(np.asarray(key))
        self._told: list[tuple[int, Answer]] = []
        self._room = LONGEST_RECORD
        self._advance(None)
        if len(record):
            self._replay(*(np.asarray(field[0]) for field in record))

    def tell(self, answer: Answer) -> None:
        self.spent += self.question.points.shape[1]
        self._room -= sum(field.size for field in answer)
        if self._room >= 0 or not self._told:
            self._told.append((self._checksum(), answer))
        self._advance(Answer(*(np.asarray(field, float) for field in answer)))

    def record(self) -> list[Any]:
        """Arrays with a leading axis of one, as a chain's memory has."""
        checksums, answers = zip(*self._told, strict=True)
        return [field[None] for field in (np.array(checksums, np.uint32), *joined(answers))]

    def _replay(self, checksums: Any, *fields: Any) -> None:
        for checksum in checksums:
            # Another machine's rounding, or another release, may lead the search elsewhere.
            if self.outcome is not None or checksum != self._checksum():
                return
            span = slice(self.spent, self.spent + self.question.points.shape[1])
            self.tell(Answer(*(field[..., span] for field in fields)))

    def _checksum(self) -> int:
        return zlib.crc32(np.ascontiguousarray(self.question.points))

    def _advance(self, answer: Any) -> None:
        with _one_thread(), np.errstate(all="ignore"):
            try:
                self.question = self._search.send(answer)
            except StopIteration as end:
                self.outcome = end.value


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """The search's matrices are small, and its digits must not depend on the number of cores."""
    with _blas().limit(limits=1):
        yield
