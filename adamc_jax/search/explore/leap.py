"""Reaching an event in a few hundred evaluations, which is too few for particles.

The first batch is drawn around any design points, and each other one around the best of the last.
It is quick but greedy: a region that falls behind is not sought again.
"""

import numpy as np

from ..effort import LARGEST_PLAIN
from ..fit.directions import regression_direction
from ..nets import sobol_normals
from ..target import Asking, Points, Target, join
from ..weighted import Floats, effective_size, log_sum, normalised, resample
from .anneal import Annealed
from .descend import DesignPoints

ELITE = 0.15
"""The share of a batch that the next one is drawn around."""


def leap(
    target: Target,
    start: Points,
    log_weight: Floats,
    design: DesignPoints,
    size: int,
    allowance: int,
    rng: np.random.Generator,
) -> Asking[Annealed]:
    """Batches of `size`, from a weighted nominal sample."""
    limit, batches = target.spent + allowance, [start]
    while True:
        points = batches[-1]
        level = np.quantile(points.score, 1 - ELITE, method="higher")
        if level == points.score.min() < points.score.max():
            level = points.score[points.score > level].min()
        level = target.next_stop(min(level, target.final_level), points, log_weight)
        log_weight = np.where(points.score >= level, log_weight, -np.inf)
        if level == target.final_level or target.spent + size > limit:
            break
        # The root of the weights lets a region that is less likely so far keep some points.
        centres = points.z[:, resample(normalised(log_weight / 2), size, rng.random())]
        if design.size and len(batches) == 1:
            centres = design.z[:, resample(normalised(design.log_mass / 2), size, rng.random())]
        elif target.dim > LARGEST_PLAIN:
            direction = regression_direction(join(batches), event=True)
            centres = direction * (direction.T @ centres)
        z = centres[:, rng.permutation(size)] + sobol_normals(target.dim, size, rng)
        batches.append((yield from target.evaluate(z)))
        log_weight = -log_sum(centres.T @ z - (centres**2).sum(0)[:, None] / 2)
    if level < target.final_level <= points.score.max():
        log_weight = np.where(points.score >= target.final_level, log_weight, -np.inf)
    weight = normalised(log_weight)
    chosen = resample(weight, size, rng.random())
    # There are as many particles as the weights are worth, and the others are their history.
    count = int(np.clip(effective_size(weight), 4, size))
    groups = rng.permutation(chosen)[: size // count * count].reshape(-1, count)
    return Annealed(
        batches[1:],
        [points.take(group) for group in groups],
        level == target.final_level,
        count,
        effective_size(weight),
    )
