"""Finding the model that the command line names."""

import dataclasses
import functools
import inspect
import runpy
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import problems
from ..problems import Problem
from ..tasks import calls
from ..tasks.run import run

_TASKS = (
    *(run, calls.expectation, calls.integrate, calls.probability, calls.evidence),
    *(calls.quantile, calls.exceedance, calls.shortfall),
)
"""A dict goes to the first whose arguments it has, so a shortfall needs a partial."""
_FORMS = (
    "an am.problems.Problem, a functools.partial of am.run or of a one-call task, a dict of such "
    "a call's arguments, or a function of no arguments that returns one of these"
)


@dataclasses.dataclass(frozen=True)
class Model:
    """A call of an entry point, which flags may add to or override."""

    task: Callable[..., Any]
    arguments: dict[str, Any]
    problem: Problem | None = None


def load_model(name: str) -> Model:
    if name in ("asian", "quadrilateral"):
        return _as_model(name, getattr(problems, name)())
    path, _, attribute = name.rpartition(":")
    if not path or not attribute.isidentifier():
        raise ValueError(
            f"The model must be asian, quadrilateral or path/to/model.py:name, not {name!r}."
        )
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}.")
    # As when the file is run by itself, it can import its neighbours.
    sys.path.insert(0, str(Path(path).resolve().parent))
    defined = runpy.run_path(path)
    if attribute not in defined:
        raise ValueError(f"{path} defines no {attribute!r}.")
    found = defined[attribute]
    if inspect.isfunction(found) and not _required(found):
        found = found()
    return _as_model(name, found)


def _required(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [
        p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty
    ]


def _as_model(name: str, found: Any) -> Model:
    if isinstance(found, Problem):
        fields = (*_required(run), "constraint", "theta0")
        return Model(run, {field: getattr(found, field) for field in fields}, found)
    if isinstance(found, functools.partial) and found.func in _TASKS:
        return Model(
            found.func, dict(zip(_required(found.func), found.args, strict=False), **found.keywords)
        )
    for task in _TASKS if isinstance(found, Mapping) else ():
        if set(_required(task)) <= set(found):
            return Model(task, dict(found))
    raise TypeError(f"{name} must be {_FORMS}.")
