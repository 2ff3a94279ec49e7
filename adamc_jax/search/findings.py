"""What the search's points say about the inputs, and about how an event happens."""

import math
from typing import Any

import numpy as np

from ..inputs.spaces import StandardSpace
from .explore.descend import DesignPoints
from .sample import Sample
from .weighted import TINY, Floats, log_normal

ENRICHED = 2.0
"""An input that rounds to its bound is harmless, unless the target is this many nats above the
nominal density there."""


REPORTED = 16
"""Design points. A first passage has one for each time step."""


def findings(space: StandardSpace, sample: Sample | None, event: bool) -> dict[str, Any]:
    """`beyond`, the share of the target that is out of the inputs' reach, and `importance`."""
    beyond, importance = 0.0, np.zeros(space.inputs)
    if sample is not None:
        z = sample.points.z
        scores = z if space.mixing is None else space.mixing @ z
        outside = ((scores < space.reach[:, :1]) | (scores > space.reach[:, 1:])).any(0)
        beyond = sample.weight @ (outside & (sample.log_density > log_normal(z) + ENRICHED))
        if event and space.random:
            importance[list(space.random)] = _importance(scores, sample)
    return {"beyond": beyond} | ({"importance": importance} if event else {})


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
