"""The initial sample: nominal points, and normals of other scales if those show nothing."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ...engine.questions import Answer, joined
from ...proposals.base import Proposal
from ..constants import INITIAL
from ..evaluator import Asking, Evaluator
from ..numerics import Floats, log_normal, log_sum, sobol_normals, sobol_uniforms
from ..targets.base import Target
from .base import Context, Exploration


def first_answer(
    evaluator: Evaluator, target: Target, z: Floats, log_ratio: Floats
) -> Asking[tuple[Target, Answer]]:
    """At an importance sample with this log(nominal / proposal), from which the target learns."""
    target, answer = target.after_first_answer((yield from evaluator.ask(target, z)), log_ratio)
    evaluator.interim = evaluator.interim or target.interim(target.weights(answer, log_ratio))
    return target, answer


def initial_sample(
    target: Target, context: Context, earlier: Proposal | None = None
) -> Asking[Exploration]:
    """All the draws are weighted as coming from one mixture (the balance heuristic).

    If an `earlier` proposal suits the target, its draws among them let the levels be skipped.
    """
    evaluator, rng, count, scales = context.evaluator, context.rng, context.batch, INITIAL.scales
    is_first, limit = evaluator.spent == 0, evaluator.spent + context.allowance // 2
    z = sobol_normals(target.dim, count, rng)
    target, answer = yield from first_answer(evaluator, target, z, np.zeros(count))
    batches: list[tuple[Callable[[Floats], Floats], Floats, Answer]] = [(log_normal, z, answer)]
    seen = target.is_informative(answer)
    if earlier is not None:
        z = earlier.draw(sobol_uniforms(target.dim + 1, count, rng))[0]
        batches.append((earlier.defended_log_density, z, (yield from evaluator.ask(target, z))))
        seen |= target.is_informative(batches[-1][2])
    is_enough = seen.all()
    for turn, scale in enumerate(itertools.cycle(scales)):
        # One of several outputs may be zero everywhere, or have more regions than its first hit
        # shows. So it gets one short turn at each scale, whatever the allowance.
        is_first_cycle = is_first and turn < len(scales)
        if is_enough or (seen.any() and not (is_first_cycle and len(seen) > 1)):
            break
        size = count * 2 ** (turn // len(scales))
        if seen.any():
            size = evaluator.whole_calls(count / 2)
        elif evaluator.spent + size > limit:
            break
        z = scale * sobol_normals(target.dim, size, rng)
        answer = yield from evaluator.ask(target, z)
        batches.append((functools.partial(log_normal, spread=scale), z, answer))
        seen |= target.is_informative(answer)

    _, drawn, answers = zip(*batches, strict=True)
    z, answer = np.concatenate(drawn, 1), joined(answers)
    densities = [np.log(own.shape[1]) + density(z) for density, own, _ in batches]
    log_weight = log_normal(z) - log_sum(np.array(densities))
    target = target.after_initial_sample(answer, log_weight, count, is_first)
    log_weight = target.starting_weights(answer, log_weight) if is_first else log_weight
    return Exploration.starting_from(target, target.points(z, answer), log_weight, context)
