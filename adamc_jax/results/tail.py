"""The Pareto index k of the weights' tail. Their variance is finite when k < 1/2.

The fit is Zhang and Stephens's (2009), on as many of the largest weights as Vehtari, Simpson,
Gelman, Yao and Gabry (2024) advise. The engine keeps only the maximum of each of a few thousand
buckets; the top eighth of those are nearly the largest weights overall.
"""

from typing import Any

import numpy as np

_CANDIDATES = 32
_FEWEST = 10


def pareto_index(peaks: Any, samples: Any, xp: Any) -> Any:
    """k for each row of `peaks`, or 0 where too few weights stand out to fit a tail."""
    most = min(peaks.shape[1] // 8, 512)
    if most < _FEWEST:
        return xp.zeros(len(peaks), peaks.dtype)
    top = xp.sort(peaks, axis=1)[:, : -most - 2 : -1]
    count = xp.minimum((peaks > 0).sum(1) // 5, xp.minimum(3 * samples**0.5, most)).astype(np.int32)
    excess = top - xp.take_along_axis(top, count[:, None], axis=1)
    excess = xp.maximum(excess, 0) / xp.where(excess[:, :1] > 0, excess[:, :1], 1)
    count = (excess > 0).sum(1)
    fitted = count >= _FEWEST
    n = xp.maximum(count, 1).astype(peaks.dtype)[:, None]
    quartile = xp.take_along_axis(excess, (3 * count[:, None]) // 4, axis=1)

    def index(slopes: Any) -> Any:
        return xp.log1p(-slopes[:, :, None] * excess[:, None]).sum(2) / n

    grid = 1 - np.sqrt(_CANDIDATES / (np.arange(_CANDIDATES, dtype=peaks.dtype)[None] + 0.5))
    slopes = 1 + grid / (3 * xp.where(quartile > 0, quartile, 1))
    k = xp.where(fitted[:, None], index(slopes), -slopes)
    log_likelihood = n * (xp.log(-slopes / k) - k - 1)
    posterior = xp.exp(log_likelihood - log_likelihood.max(1, keepdims=True))
    slope = (slopes * posterior).sum(1, keepdims=True) / posterior.sum(1, keepdims=True)
    return xp.where(fitted, index(slope)[:, 0], 0)
