"""Pooling independent results."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .. import arrays
from ..likeness import FUNCTION, differences
from .diagnostics import WEIGHT_OCTAVES, missed_mass, unseen_by
from .moments import ChainState, from_one
from .pooling import summarise
from .records import Position
from .result import Result


def merge(*results: Result | Iterable[Result]) -> Result:
    """One result from independent runs of one problem, made with different keys.

    Each run counts by its total step weight, never by its error, so the estimate stays unbiased.
    """
    runs = [run for item in results for run in ([item] if isinstance(item, Result) else item)]
    if not runs or not all(isinstance(run, Result) for run in runs) or arrays.is_traced(runs):
        raise TypeError("merge takes one or more results, outside jit: am.merge(first, second).")
    descriptions = [run._description for run in runs]
    first = descriptions[0]
    kinds = {(d.task, d.sampling.independent, d.sampling.indicator) for d in descriptions}
    changed = {name for d in descriptions for name in differences(first.likeness, d.likeness)}
    if len(kinds) > 1 or not first.identity or changed & {FUNCTION, "weights"}:
        raise ValueError(
            "merge needs results of one problem, with the same kind of noise and step weights, "
            "and made outside jit. If one is from another release of JAX or of adamc_jax, first "
            "repeat its call with its file as the checkpoint."
        )
    keys = tuple(key for description in descriptions for key in description.keys)
    if len(set(keys)) < len(keys):
        raise ValueError("merge needs independent results, but two share a key: give each its own.")

    positions = [run._position for run in runs]
    if not all(position.notes.get("complement") for position in positions):
        positions = [_counting_the_event(position) for position in positions]
    parts = [position.state.moments for position in positions]
    buckets = max(part.peaks.shape[-1] for part in parts)
    covariance = all(part.cross is not None for part in parts)
    moments = _concatenate(
        part._replace(
            peaks=np.pad(part.peaks, ((0, 0), (0, 0), (0, buckets - part.peaks.shape[-1]))),
            cross=part.cross if covariance else None,
        )
        for part in parts
    )
    thetas = [run.theta for run in runs]
    alike = len({str(jax.tree.map(lambda leaf: leaf.shape[1:], theta)) for theta in thetas}) == 1
    position = Position(
        stage=positions[0].stage,
        step=max(position.step for position in positions),
        spent=sum(position.spent for position in positions),
        samples=sum(position.samples for position in positions),
        state=ChainState(_concatenate(thetas) if alike else None, (), (), moments),
        notes=_pooled_notes(positions),
        trace=None,
    )
    choices = tuple({**dict(first.choices), "chains": len(moments.exponent)}.items())
    sampling = first.sampling._replace(continued=all(d.sampling.continued for d in descriptions))
    description = first._replace(
        keys=keys, choices=choices, sampling=sampling, tolerance_missed=False
    )
    summary = summarise(moments, position.samples, sampling, unseen=unseen_by(position))
    return Result(description, summary, position, sum(run.evaluations for run in runs))


def _counting_the_event(position: Position) -> Position:
    """Near a chance of a half, some runs count the event and others its complement."""
    if not position.notes.get("complement"):
        return position
    state = position.state._replace(moments=from_one(position.state.moments))
    return position._replace(state=state, notes=position.notes | {"complement": np.False_})


def _pooled_notes(positions: list[Position]) -> dict[str, Any]:
    """The first run's, but with every run's doubts."""
    notes = dict(positions[0].notes)
    for position in positions:
        for name, note in position.notes.items():
            if not isinstance(note, dict) and note.dtype == bool:
                notes[name] = note | notes.get(name, False)
            elif name in ("beyond", "table_error"):
                notes[name] = np.maximum(note, notes.get(name, note))
    # Each proposal must find its mass with its own draws, however many the others have.
    shares = [share for share in map(missed_mass, positions) if share is not None]
    if shares:
        notes["mass_by_weight"] = np.full(WEIGHT_OCTAVES, np.mean(shares))
    return notes


def _concatenate(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)
