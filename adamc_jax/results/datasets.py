"""A result as an xarray Dataset."""

import math
from typing import Any

import numpy as np

from ..errors import optional
from .records import Description


def dataset(
    description: Description, is_batch: bool, by_output: dict[str, Any], by_problem: dict[str, Any]
) -> Any:
    """`by_output` has statistics that are shaped like the function's output."""
    xarray, layout, lead = optional("xarray", "to_xarray"), description.layout, int(is_batch)
    names, axis = [name for name in layout.names() if not name.endswith(".imag")], "output"
    labels: Any = [name.removesuffix(".real") for name in names]
    if description.at:
        axis, labels = "threshold" if description.task == "exceedance" else "level", description.at
    is_single = layout.shapes == ((),)

    def flat(tree: Any) -> Any:
        leaves = layout.structure.flatten_up_to(tree)
        joined = np.concatenate(
            [np.reshape(x, (*np.shape(x)[:lead], math.prod(np.shape(x)[lead:]))) for x in leaves],
            -1,
        )
        return joined[..., 0] if is_single else joined

    problem = ("problem",) * lead
    dims = problem + (axis,) * (not is_single)
    variables = {name: (dims, flat(tree)) for name, tree in by_output.items()}
    variables |= {name: (problem, array) for name, array in by_problem.items()}
    coordinates: dict[str, Any] = {} if is_single else {axis: list(labels)}
    if is_batch:
        coordinates["problem"] = np.arange(len(by_problem["reliable"]))
    return xarray.Dataset(variables, coordinates, {"task": description.task})
