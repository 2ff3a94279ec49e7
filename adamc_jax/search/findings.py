"""What the search's points say about the inputs, and about how an event happens."""

import math
from typing import Any

import numpy as np

from ..inputs.spaces import StandardSpace
from .explore.descend import DesignPoints
from .reach import share_outside
from .sample import Sample
from .weighted import TINY, Floats

REPORTED = 16
"""Design points. A first passage has one for each time step."""


def findings(space: StandardSpace, sample: Sample | None, event: bool) -> dict[str, Any]:
    """The share that is `beyond` the inputs' reach, the `table_error`, and `importance`."""
    beyond, importance, error = 0.0, np.zeros(space.inputs), space.nominal_table_error()
    if sample is not None:
        scores = space.scores(sample.points.z)
        beyond, error = share_outside(space, sample), space.table_error(scores, sample.weight)
        if event and space.random:
            importance[list(space.random)] = _importance(scores, sample)
    return {"beyond": beyond, "table_error": error} | ({"importance": importance} if event else {})


def leading_design_points(
    design: DesignPoints, sample: Sample | None
) -> tuple[Floats, dict[str, Any]]:
    """`REPORTED` columns, with their shares and distances. Unused ones have no share.

    Each failing point counts for the design point that is nearest to it.
    """
    z, shares = np.zeros((len(design.z), REPORTED)), np.zeros(REPORTED)
    design = design.take(design.faces > 0)
    if design.size and sample is not None:
        sample = sample.take(sample.weight > 0)
        nearness = design.z.T @ sample.points.z - (design.z**2).sum(0)[:, None] / 2
        every = np.bincount(nearness.argmax(0), sample.weight, design.size)
        leading = np.argsort(-every)[:REPORTED]
        z[:, : len(leading)], shares[: len(leading)] = design.z[:, leading], every[leading]
    return z, {"design_shares": shares, "design_distances": np.linalg.norm(z, axis=0)}


def _importance(scores: Floats, sample: Sample) -> Floats:
    """For a plane failure surface, these shares are FORM's squared direction cosines."""
    excess = np.abs(scores**2 @ sample.weight - 1)
    # The variance of a squared normal is 2, and the largest of many inputs' errors is spared.
    excess *= excess**2 * sample.ess > 8 + 4 * math.log(len(scores))
    return excess / (excess.sum() + TINY)
