"""The first look at the function: nominal points, and other scales if those show nothing."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ...engine.questions import Answer, joined
from ...proposals.base import Proposal
from ..effort import LARGEST_PLAIN
from ..nets import sobol_normals, sobol_uniforms
from ..target import Asking, Points, Target
from ..weighted import Floats, log_normal, log_sum

SPREADS = (2.0, 0.5, 4.0, 0.25, 0.0625)
"""Wide ones reach a rare indicator. Narrow ones reach a peak that underflows everywhere else."""
SELDOM, MILD = 0.01, 3.0
"""An integrand that is so seldom above zero, and whose log varies so little, is like an event."""
FAINT = 1e-19
"""The root of the least float32. Beside values below it, zeros are underflow and not an edge."""


def scout(
    target: Target, count: int, allowance: int, earlier: Proposal | None, rng: np.random.Generator
) -> Asking[tuple[Points, Floats]]:
    """Points, and the log weights that make them a nominal sample.

    If an `earlier` proposal suits the target, its draws among them let the levels be skipped.
    """
    first, limit = target.spent == 0, target.spent + allowance
    z = sobol_normals(target.dim, count, rng)
    answer = yield from target.look(z, np.zeros(count))
    looks: list[tuple[Callable[[Floats], Floats], Floats, Answer]] = [(log_normal, z, answer)]
    seen = _shows_a_way(target, answer)
    if earlier is not None:
        z = earlier.draw(sobol_uniforms(target.dim + 1, count, rng))[0]
        looks.append((earlier.defended_log_density, z, (yield from target.ask(z))))
        seen |= _shows_a_way(target, looks[-1][2])
    for turn, spread in enumerate(itertools.cycle(SPREADS)):
        # One output may be zero everywhere, so it gets one short turn at each spread.
        if seen.all() or (seen.any() and (turn >= len(SPREADS) or not first)):
            break
        size = target.width if seen.any() else count * 2 ** (turn // len(SPREADS))
        if target.spent + size > limit:
            break
        z = spread * sobol_normals(target.dim, size, rng)
        answer = yield from target.ask(z)
        looks.append((functools.partial(log_normal, spread=spread), z, answer))
        seen |= _shows_a_way(target, answer)

    _, drawn, answers = zip(*looks, strict=True)
    z = np.concatenate(drawn, 1)
    answer = joined(answers)
    densities = [np.log(own.shape[1]) + density(z) for density, own, _ in looks]
    log_weight = log_normal(z) - log_sum(np.array(densities))
    if first and len(seen) > 1:
        target.log_units = np.where(seen, log_sum(target.log_sizes(answer) + log_weight, 1), 0)
    points = target.points(z, answer)
    live = points.score > -np.inf
    if target.event:
        target.plain_hits = max(target.plain_hits, np.mean(points.score[:count] >= 0))
    if first and target.dim > LARGEST_PLAIN and live[:count].mean() < SELDOM and live.any():
        underflows = target.kind == "value" and np.abs(answer.returned).max() < FAINT
        target.edged |= bool(points.score[live].std() < MILD and not underflows)
    return points, log_weight


def _shows_a_way(target: Target, answer: Answer) -> Floats:
    """For each output, whether these values give the levels something to follow."""
    returned = answer.returned
    if target.event:
        return (returned.min(1) < returned.max(1)) | (-returned.min(1) >= target.final_level)
    return (target.log_sizes(answer) > -np.inf).any(1)
