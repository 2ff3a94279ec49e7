"""The command's flags."""

import argparse
from typing import Any

from .. import __version__


def _count(text: str) -> int:
    """A whole number, which may be written as 1e6 or 1_000_000."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


_count.__name__ = "whole number"


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="adamc", description="Convex adaptive Monte Carlo.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="estimate an integral, with its error")
    study = commands.add_parser("study", help="compare methods over replicated chains")
    for command in (run, study):
        _add_shared(command, several=command is study)

    add = run.add_argument
    add("--budget", type=_count, help="evaluations, for a one-call task")
    add("--rtol", type=float, help="stop at this relative standard error")
    add("--atol", type=float, help="stop at this absolute standard error")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    add("--checkpoint", metavar="FILE", help="save here as the run goes, and resume from here")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="default: 30")
    add("--save", metavar="FILE", help="write the result, for am.load")
    hosts = run.add_argument_group("several hosts", "give all three, on every host").add_argument
    hosts("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts("--processes", type=_count, help="how many there are")
    hosts("--process-id", type=_count, help="which this is, from 0")

    study.add_argument("--truth", type=float, help="the exact answer, if the model has none")
    study.add_argument("--csv", metavar="FILE", help="write the table")
    return top


def _add_shared(command: argparse.ArgumentParser, several: bool) -> None:
    add = command.add_argument
    many: dict[str, Any] = {"nargs": "+"} if several else {}
    add("model", help="asian, quadrilateral, or path/to/model.py:name")
    add("--key", "--seed", type=_count, help="default: 0")
    add("--steps", type=_count)
    add("--chains", type=_count)
    add("--batch", type=_count)
    add("--method", choices=("natural", "paper", "adam"), help="default: natural", **many)
    add("--step-size", type=float, metavar="C", help="for the paper's method or Adam", **many)
    add("--float32", action="store_true", help="work in single precision")
    add("--plot", metavar="FILE", help="write a picture (needs matplotlib)")
    add("--json", action="store_true", help="print one JSON object, and nothing else")
