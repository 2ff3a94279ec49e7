"""Running the command, and printing what it found."""

import argparse
import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import plot
from ..errors import ReliabilityWarning
from ..methods import Method, NaturalGradient, Optax, ProjectedSGD
from ..results.result import Result
from ..study import variance_study
from ..tasks.run import run
from . import cluster
from .arguments import parser
from .models import Model, load_model

_RUN_SIZES = {"steps": 1024, "chains": 16, "batch": 256}
_PAPER_SIZES = {"steps": 10**6, "chains": 1, "batch": 1}
_STUDY_SIZES = {"steps": 1000, "chains": 1024, "batch": 1}
_PASSED_ON = "key steps chains batch budget rtol atol time_limit checkpoint checkpoint_every truth"


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 with a result, 1 or 2 after an error, and 130 after Ctrl-C."""
    flags = parser().parse_args(argv)
    try:
        with _output_to_stderr(), warnings.catch_warnings():
            # The report holds them.
            warnings.simplefilter("ignore", ReliabilityWarning)
            _set_up(flags)
            command = _run if flags.command == "run" else _study
            text, report, write_files = command(load_model(flags.model), flags)
        if jax.process_index() == 0:
            # Printing comes first, so that a file that cannot be written loses nothing.
            print(json.dumps(_as_json(report)) if flags.json else text, flush=True)
            write_files()
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if os.environ.get("ADAMC_TRACEBACK"):
            raise
        print(f"adamc: {type(error).__name__}: {error}", file=sys.stderr)
        return 1
    return 130 if report.get("stopped") == "interrupted" else 0


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep standard output for the result, whatever a model or its C code prints."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _set_up(flags: argparse.Namespace) -> None:
    if flags.float32 or "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", not flags.float32)
    for name in ("plot", "save", "csv"):
        if (path := getattr(flags, name, None)) and not Path(path).resolve().parent.is_dir():
            raise ValueError(f"The folder of --{name} {path} does not exist: make it.")
    if flags.plot:
        os.environ.setdefault("MPLBACKEND", "agg")
        formats = plot.pyplot().FigureCanvasBase.get_supported_filetypes()
        if Path(flags.plot).suffix[1:].lower() not in formats:
            raise ValueError("--plot needs a file name that ends in .png, .pdf, .svg or the like.")
    hosts = [getattr(flags, name, None) for name in ("coordinator", "processes", "process_id")]
    if hosts.count(None) == 0:
        cluster.join(flags.coordinator, flags.processes, flags.process_id)
    elif hosts.count(None) < 3:
        raise ValueError("--coordinator, --processes and --process-id go together: give all three.")


def _arguments(model: Model, flags: argparse.Namespace, sizes: dict[str, int]) -> dict[str, Any]:
    given = {name: getattr(flags, name, None) for name in _PASSED_ON.split()}
    given = {name: value for name, value in given.items() if value is not None}
    unfit, fit = ("budget", "--steps") if model.task is run else ("steps", "--budget")
    if unfit in given:
        raise ValueError(f"--{unfit} does not apply to this model: use {fit}.")
    return {"key": 0, **(sizes if model.task is run else {}), **model.arguments, **given}


def _method(name: str, size: float | None, model: Model) -> Method:
    if name == "natural":
        if size is not None:
            raise ValueError("The natural-gradient method has no step size: drop --step-size.")
        return NaturalGradient()
    if name == "adam":
        import optax

        return Optax(optax.adam(0.01 if size is None else size))
    if size is not None:
        return ProjectedSGD(size)
    if model.problem is None or model.problem.paper_method is None:
        raise ValueError("The paper's method needs its C for this model: pass --step-size.")
    return model.problem.paper_method


def _run(model: Model, flags: argparse.Namespace) -> tuple[str, dict[str, Any], Any]:
    name = flags.method or ("paper" if flags.step_size is not None else None)
    sizes = dict(_PAPER_SIZES if name == "paper" else _RUN_SIZES)
    if flags.rtol or flags.atol or flags.time_limit:
        sizes["steps"] *= 256
    arguments = _arguments(model, flags, sizes)
    if name:
        arguments["method"] = _method(name, flags.step_size, model)
    if flags.plot and arguments.get("over") is None:
        arguments.setdefault("trace", 50)
    result: Result = model.task(**arguments)
    if flags.json:
        print(*result.warnings, sep="\n", end="\n" * bool(result.warnings), file=sys.stderr)

    def write_files() -> None:
        if flags.save:
            result.save(flags.save)
        if flags.plot and result._is_batch:
            plot.problems(result).figure.savefig(flags.plot)
        elif flags.plot:
            figure, axes = plot.pyplot().subplots(1, 2, figsize=(11, 3.8), layout="constrained")
            if result._description.task in plot.CURVES:
                plot.exceedance(result, ax=axes[0])
            else:
                plot.estimate(result, truth=getattr(model.problem, "truth", None), ax=axes[0])
            plot.tail(result, ax=axes[1])
            figure.savefig(flags.plot)

    fields = "value stderr log_value log_stderr evaluations reliable warnings stopped ess choices"
    report = {field: getattr(result, field) for field in fields.split()}
    return result.summary(), report | {"interval": result.interval()}, write_files


def _study(model: Model, flags: argparse.Namespace) -> tuple[str, dict[str, Any], Any]:
    if model.task is not run:
        raise ValueError("adamc study needs a model for am.run, not a one-call task.")
    arguments, problem = _arguments(model, flags, _STUDY_SIZES), model.problem
    arguments.setdefault("truth", problem and problem.truth)
    names = flags.method or (["paper"] if flags.step_size else [])
    if flags.step_size and names == ["natural"]:
        _method("natural", flags.step_size[0], model)
    if names:
        arguments["method"] = {
            name if size is None else f"{name} {size:g}": _method(name, size, model)
            for name in names
            for size in (flags.step_size if flags.step_size and name != "natural" else [None])
        }
    study = variance_study(**arguments)

    def write_files() -> None:
        if flags.csv:
            study.to_csv(flags.csv)
        if flags.plot:
            optimum = getattr(problem, "optimal_variance", None)
            plot.scaled_variance(study, optimum=optimum).figure.savefig(flags.plot)

    report = {"methods": study.labels, "weights": study.weights, "n": study.n}
    return study.summary(), report | study._columns(), write_files


def _as_json(value: Any) -> Any:
    """Strict JSON has no NaN and no complex numbers: they become null and {"real", "imag"}."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, complex):
        return _as_json({"real": value.real, "imag": value.imag})
    return None if isinstance(value, float) and not np.isfinite(value) else value
