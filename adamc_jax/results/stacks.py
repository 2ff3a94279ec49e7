"""Results that have many problems on a leading axis: their summaries, their rows and their text."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import arrays
from ..likeness import FUNCTION
from ..parts import fingerprint
from .diagnostics import unseen_by
from .moments import ChainState, empty
from .notes import Notes
from .pooling import Sampling, Summary, Unseen, summarise
from .records import Description, Position
from .storage import Fields

OUTPUTS_AT_ONCE = 256
"""Fitting their tail indices takes a few megabytes."""
MOST_NAMED = 8
NO_SAMPLING = Sampling(independent=True)


def summarise_each(position: Position, sampling: Sampling, tail: bool = True) -> Summary:
    """On the host. Where no covariance is kept, the problems are pooled as so many outputs."""
    moments, notes, samples = position.state.moments, position.notes, position.samples
    count, chains, outputs = moments.exponent.shape
    if moments.cross is not None:
        own = (arrays.take(position._replace(trace=None, probes=None), i) for i in range(count))
        each = [summarise(x.state.moments, x.samples, sampling, tail, unseen_by(x)) for x in own]
        return jax.tree.map(lambda *fields: np.stack(fields), *each)

    def as_outputs(field: Any) -> Any:
        return field.swapaxes(0, 1).reshape(chains, len(field) * outputs, *field.shape[3:])

    def as_rows(field: Any) -> Any:
        return np.moveaxis(field.reshape(*field.shape[:-1], -1, outputs), -2, 0)

    # A problem that shares a run has no missed mass: it would have had a search of its own.
    missed = 0.0 if "mass_by_weight" in notes else None
    systematic = np.zeros(count) + notes.get("table_error", 0) + notes.get("rounding_error", 0)
    parts, size = [], max(OUTPUTS_AT_ONCE // outputs, 1)
    for rows in (slice(first, first + size) for first in range(0, count, size)):
        pooled = jax.tree.map(as_outputs, arrays.take(moments, rows))
        unseen = Unseen(missed, systematic=systematic[rows].repeat(outputs))
        found = summarise(pooled, samples[rows].repeat(outputs), sampling, tail, unseen)
        parts.append(jax.tree.map(as_rows, found))
    return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


def blank(description: Description, count: int, spent: int, covariance: bool) -> Fields:
    """Of problems that have no samples, after `spent` evaluations each."""
    sums = arrays.repeat(empty(description.layout.size, 1, covariance), 2)
    position = Position(0, 0, spent, 0.0, ChainState(None, (), (), sums), Notes(), None)
    summary, position, evaluations = arrays.repeat(
        (summarise(sums, 0, NO_SAMPLING), position, spent), count
    )
    return description, summary, position, evaluations


def row_description(whole: Description, index: Any, position: Position) -> Description:
    """Of the problem or the problems at `index`, whose position this is."""
    identity = dict(whole.identity)
    if np.ndim(index) or "over" not in identity:
        return whole._replace(identity=(), sketches="")
    # It can then be merged with the same row of another run, and with no other.
    identity[FUNCTION] = fingerprint([identity[FUNCTION], identity["over"], int(index)])
    row = whole._replace(identity=tuple(identity.items()), sketches="")
    if position.notes.get("is_running", True) or not position.samples:
        return row
    return row._replace(stopped="tolerance", tolerance_missed=False)


def sentences_by_row(rows: Any, count: int, warnings_of: Callable[[int], list[str]]) -> list[str]:
    """One for each kind of doubt among these rows, with the first such row's figures."""
    kinds: dict[str, list[tuple[int, str]]] = collections.defaultdict(list)
    for row in rows:
        for sentence in warnings_of(row):
            kinds[" ".join(sentence.split()[:4])].append((row, sentence))
    return [
        f"{found[0][1]} This holds for {len(found):,} of the {count:,} problems: "
        f"{_listed([row for row, _ in found])}."
        for found in kinds.values()
    ]


def _listed(rows: list[int]) -> str:
    return ", ".join([*map(str, rows[:MOST_NAMED]), *["and more"] * (len(rows) > MOST_NAMED)])
