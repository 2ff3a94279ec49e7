"""Statistics by label and by size, as text, as CSV and for xarray."""

import csv
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import optional

Columns = Mapping[str, np.ndarray]
"""Each has the shape (labels, sizes)."""


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column to the left and the others to the right, each as wide as it needs."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "   ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in rows
    ]


def dataset(labels: Sequence[str], axis: str, sizes: np.ndarray, columns: Columns) -> Any:
    variables = {name: (("label", axis), table) for name, table in columns.items()}
    coordinates = {"label": list(labels), axis: sizes}
    return optional("xarray", "to_xarray").Dataset(variables, coordinates)


def write_csv(
    path: str | os.PathLike[str], labels: Sequence[str], axis: str, sizes: Any, columns: Columns
) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["label", axis, *columns])
        for i, label in enumerate(labels):
            # A spreadsheet would run it as a formula.
            label = "'" * label.lstrip().startswith(("=", "+", "-", "@")) + label
            for j, size in enumerate(sizes):
                writer.writerow([label, size, *(table[i, j] for table in columns.values())])
