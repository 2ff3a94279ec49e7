"""Put each heavy-tailed input alone into its tail, and find by bisection where that fails.

A sum of such inputs is large when one of them is (Asmussen and Kroese, 2006), so it has a failure
mode for each. This finds them all for a few evaluations each, with no gradient.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..constants import CUT_SETS, HLRF, MODES
from ..design_points import DesignPoints
from ..evaluator import Asking
from ..targets.base import Target
from .base import Context, Exploration, Explorer
from .cut_sets import fails, last_safe


class OneBigJump(Explorer):
    name = "one big jump"

    def applies(self, target: Target, context: Context) -> bool:
        return target.is_event and target.has_high_dim_boundary and bool(context.heavy_tails.any())

    def run(self, found: Exploration, context: Context) -> Asking[Exploration]:
        evaluator, target = context.evaluator, found.target
        if not found.arrived:
            return found
        # No mode is nearer than the event's reliability index, which the levels give roughly.
        beta = -ndtri_exp(min(found.log_chance, -math.log(2)))
        near, far = max(beta - 1, 0), math.sqrt(beta**2 - 2 * MODES.negligible_design_point)
        axes, sides = np.nonzero(context.heavy_tails)
        if evaluator.cost_of(len(axes)) > evaluator.left // 4:
            return found._replace(is_cut_short=True)
        rays = (2.0 * sides - 1) * (np.arange(target.dim)[:, None] == axes)
        sure = context.known.joined(found.design)
        # Where a margin grows this steeply, HL-RF can take its small steps for having arrived. So
        # a ray that meets a known plane is still tried, just short of there.
        ends = np.minimum(sure.take(sure.faces > 0).distances_along(rays) - HLRF.probe, far)

        jumps = (yield from fails(evaluator, target, ends * rays)) & (ends > near)
        if not (count := int(jumps.sum())):
            return found
        rays, ends = rays[:, jumps], ends[jumps]
        if CUT_SETS.bisections * evaluator.cost_of(count) > evaluator.left // 3:
            return found._replace(is_cut_short=True)
        safe = yield from last_safe(evaluator, target, rays, near, ends)
        design = DesignPoints(safe * rays, log_ndtr(-safe), np.ones(count, int), np.ones(count))
        return found.with_design_points(design)
