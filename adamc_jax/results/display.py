"""A result as text and as a notebook table."""

import html
import math
import textwrap
from typing import TYPE_CHECKING

import jax
import numpy as np

from .. import arrays

if TYPE_CHECKING:
    from .result import Result

_MOST_ROWS = 24


def is_printable(result: "Result") -> bool:
    return not arrays.is_traced(result) and np.ndim(result._summary.value) == 1


def with_error(value: float, error: float) -> str:
    """The value to the digits that its error supports."""
    return f"{_digits(value, error)} ± {error:.2g}"


def _digits(value: float, error: float) -> str:
    if value == 0 or not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 2), 16)}g}".replace(".e", "e").rstrip(".")


def _rows(result: "Result") -> list[tuple[str, str]]:
    from .result import in_units

    if not is_printable(result):
        raise TypeError("Summarise one result, outside jit: jax.tree.map(lambda x: x[0], result).")
    flat, t = result._flat, result._quantile(0.95)
    names, rows = result._description.layout.names(), []
    for i, name in enumerate(names[:_MOST_ROWS]):
        value, error = (in_units(x[i], flat.exponent[i]) for x in (flat.value, flat.stderr))
        in_logs = result._description.task == "evidence" or abs(flat.exponent[i]) > 990
        if in_logs and flat.value[i] > 0:
            name, error = f"log {name}", flat.stderr[i] / flat.value[i]
            value = math.log(flat.value[i]) + flat.exponent[i] * math.log(2)
        low, high = (_digits(value + sign * t * error, error) for sign in (-1, 1))
        rows.append((name, f"{with_error(value, error)}   (95%: {low} to {high})"))
    if len(names) > _MOST_ROWS:
        rows.append(("...", f"{len(names) - _MOST_ROWS:,} more outputs"))
    ess = min(flat.ess[flat.ess > 0], default=0)
    choices = ", ".join(f"{name} {value}" for name, value in result.choices.items())
    rows += [
        ("evaluations", f"{result.evaluations:,} (stopped: {result.stopped})"),
        ("weights", f"effective sample size {ess:,.0f}, tail index {flat.pareto_k.max():.2f}"),
        ("ran with", choices.replace("_", " ")),
    ]
    if result.importance is not None:
        shares = jax.device_get(result.importance)
        leading = [i for i in np.argsort(-shares)[:6] if shares[i] >= 0.005]
        rows.append(("importance", ", ".join(f"x[{i}] {shares[i]:.0%}" for i in leading) or "none"))
    rows.append(("reliable", "yes" if result.reliable else "NO"))
    return rows + [("warning", sentence) for sentence in result.warnings]


def headline(result: "Result") -> str:
    """The first output with its error."""
    name, text = _rows(result)[0]
    return f"{name} {text.partition('   ')[0]}"


def as_text(result: "Result") -> str:
    rows = _rows(result)
    width = max(len(name) for name, _ in rows) + 2
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=name.ljust(width), subsequent_indent=" " * width)
        for name, text in rows
    )


def as_html(result: "Result") -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in _rows(result)
    )
    return f"<table>{rows}</table>"
