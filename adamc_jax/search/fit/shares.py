"""A mixture's shares, in which its variance is convex."""

import numpy as np

from ..sample import Sample
from ..weighted import TINY, Floats

STEPS = 4
"""Each one roughly halves what is left to gain. More would fit the noise."""
WILDEST = 3.0
"""In nats above the mean log ratio. One lucky point must not take all the shares."""


def lower_variance(shares: Floats, logs: Floats, sample: Sample) -> Floats:
    """`logs` are log (share * density) of each component at the sample's points.

    At the optimum each component meets the same mean squared weight. One that has met too few
    points to tell keeps its share.
    """
    peak = logs.max(0)
    each, factors = np.exp(logs - peak), np.ones(len(shares))
    expected = shares * sample.ess
    for _ in range(STEPS):
        total = factors @ each
        log_ratio = sample.log_density - peak - np.log(total)
        cost = sample.weight * np.exp(np.minimum(log_ratio - sample.weight @ log_ratio, WILDEST))
        met = each @ (cost / total) / (cost.sum() * shares + TINY)
        factors *= np.sqrt((expected * met + 1) / (expected + 1))
        factors /= factors @ shares
    return factors * shares
