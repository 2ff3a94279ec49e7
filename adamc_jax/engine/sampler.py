"""Fresh draws from a learned proposal."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .. import arrays, checks
from ..arrays import Tree
from ..backend.lanes import vectorize
from ..backend.settings import with_usual_settings
from ..inputs.blackbox import raise_pending
from ..noise import root_key, single_batch
from ..results.samples import WeightedSamples
from .faults import non_finite_error
from .step import Estimator


class Sampler(NamedTuple):
    estimator: Estimator
    nominal: bool
    """Whether to ignore theta, which was made for an event's complement and would avoid it."""

    def points(self, theta: Tree, key: Any, count: int) -> Tree:
        return self._draw(theta, key, count, False)[0]

    def weighted(self, theta: Tree, key: Any, count: int) -> WeightedSamples:
        x, (weights, log_ratio) = self._draw(theta, key, count, True)
        value, log_factor = (np.asarray(part, float).T for part in weights)
        integrand = self.estimator.integrand
        if np.isnan(value).any():
            raise non_finite_error(arrays.take(x, np.isnan(value).any(1).argmax()))
        with np.errstate(divide="ignore", over="ignore"):
            log_weight = np.log(np.abs(value)) + log_factor
            weight = np.sign(value) * np.exp(log_weight)
        restore = integrand.reported.restore
        log_weight = restore(log_weight, lambda re, im: np.logaddexp(2 * re, 2 * im) / 2)
        return WeightedSamples(x, restore(weight), log_weight, log_ratio)

    @with_usual_settings
    def _draw(self, theta: Tree, key: Any, count: int, weigh: bool) -> Any:
        count = checks.count("count", count, high=2**28)
        theta = self.estimator.family.default_theta() if self.nominal else theta

        def draw(estimator: Estimator, theta: Tree, key: Any) -> Any:
            x, log_q = estimator.family.propose(
                theta, single_batch(estimator.family.needs, key, count)
            )
            points = arrays.to_front(vectorize(estimator.integrand.space.point, x))
            if not weigh:
                return points, None
            weights, seen = estimator.integrand.weigh(
                x, log_q, estimator.family.is_remote(theta, x)
            )
            return points, (weights, seen.log_density - log_q)

        drawn = jax.device_get(jax.jit(draw)(self.estimator, theta, root_key(key)))
        raise_pending(self.estimator)
        return drawn
