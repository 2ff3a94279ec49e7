"""Fitting a Gaussian mixture to weighted points, and choosing how many components it has."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..weighted import TINY, Floats, columns, log_sum, resample
from . import gaussian
from .gaussian import Gaussian

EM_STEPS = 3
"""Few, because each fit goes on from the last one."""
LEAST_GAIN = 0.015
"""In nats. A component must earn this, because splitting Sobol points has a cost."""
LIGHTEST = 1e-4
"""In nats. A light component pays by its mass instead, and at least this."""
HEADROOM = 1.0
"""In nats. A fit earns nothing by rising further above the target, as a collapsed one would."""
WORK = 200
"""Components times dimensions, summed over its trials, after which one fit stops growing."""
STRAY = 8
"""In effective points."""
TOUCHING = 0.01
"""Components that share this much of the lighter one's points are in one region."""
OVERFIT = 1.2
"""Akaike's count is too low for a mixture, whose components choose their own points."""
UPKEEP = 1.5
"""What a light component pays, in nats for each unit of its mass."""
HALF_NORMAL = math.sqrt(2 / math.pi)
"""The mean of one half of a standard normal."""
SEEDLING, THINNEST = 0.1, 0.2
"""A component that starts at a point has this share of its parent's volume, or of each variance."""
FEWEST_TO_SPLIT = 64
"""Points for each component's trial."""


class Cloud(NamedTuple):
    """Columns with weights that sum to one, and `Sample.noise`. Leading axes are a batch."""

    x: Floats
    weight: Floats
    noise: Floats


class Clusters(NamedTuple):
    """Components are on the last of the leading axes."""

    mass: Floats
    mean: Floats
    covariance: Floats

    def take(self, index: Any) -> "Clusters":
        return Clusters(*(field[index] for field in self))

    def logs(self, x: Floats) -> Floats:
        """log (mass * density) of each component."""
        own = Gaussian(self.mean, self.covariance, None).log_density(x[..., None, :, :])
        return own + np.log(self.mass)[..., None]


def together(*parts: Clusters) -> Clusters:
    return Clusters(*map(np.concatenate, zip(*parts, strict=True)))


class Fit(NamedTuple):
    clusters: Clusters
    shares: Floats
    """(components, points): how each point is divided between the components."""
    total: Floats
    """The log density at each point."""
    ess: Floats
    parameters: Floats
    overfit: Floats
    """What each component's likelihood gains by chance, for each unit of its mass."""


def em(clusters: Clusters, cloud: Cloud, steps: int = EM_STEPS) -> Fit:
    x, weight, noise = (
        cloud.x[..., None, :, :],
        cloud.weight[..., None, :],
        cloud.noise[..., None, :],
    )
    prior, logs = clusters.covariance, clusters.logs(cloud.x)
    total = log_sum(logs, -2)
    for _ in range(steps if clusters.mass.shape[-1] > 1 else 1):
        shares = np.exp(logs - total[..., None, :])
        mass = (shares * weight).sum(-1) + 1e-100
        ess = np.maximum(mass**2 / ((shares * shares * noise).sum(-1) + TINY), 0.1)
        fitted = gaussian.estimate(x, shares * weight / mass[..., None], ess, prior)
        clusters = Clusters(mass, fitted.mean, fitted.covariance)
        logs = clusters.logs(cloud.x)
        total = log_sum(logs, -2)
    overfit = OVERFIT * (1 + fitted.parameters) / np.maximum(ess, 1)
    return Fit(clusters, np.exp(logs - total[..., None, :]), total, ess, fitted.parameters, overfit)


def _cost(mass: Floats, overfit: Floats, thrift: float) -> Floats:
    return (mass * overfit + thrift * np.minimum(UPKEEP * mass + LIGHTEST, LEAST_GAIN)).sum(-1)


def improve(
    clusters: Clusters, cloud: Cloud, log_target: Floats, most: int, thrift: float, rng: Any
) -> Fit:
    """Refit, then remove and split components while that pays. `thrift` scales their upkeep."""

    ceiling = log_target + HEADROOM

    def worth(fit: Fit) -> float:
        return cloud.weight @ np.minimum(fit.total, ceiling) - _cost(
            fit.clusters.mass, fit.overfit, thrift
        )

    fit, dim = em(clusters, cloud), len(cloud.x)
    tries = max(len(fit.ess) // 4, 1)
    while len(fit.ess) > 1 and tries:
        count = len(fit.ess)
        trial = em(
            _without_weakest(fit, cloud.weight, max(min(tries, count - 1), count - most)), cloud
        )
        if count > most or worth(trial) >= worth(fit):
            fit = trial
        else:
            tries = max(tries // 4, int(tries > 1))
    # Many modes in many dimensions would take all day, so the next fit goes on from this one.
    work = 0
    while len(fit.ess) < most and work < WORK:
        if (split := _split(fit, cloud, log_target, most, thrift, rng)) is None:
            break
        trial = em(split, cloud)
        work += len(trial.ess) * dim
        if worth(trial) <= worth(fit):
            break
        fit = trial
    return fit


def _without_weakest(fit: Fit, weight: Floats, count: int) -> Clusters:
    """One by one, the component whose points the others explain best."""
    shares, kept = fit.shares.copy(), np.ones(len(fit.ess), bool)
    for _ in range(count):
        loss = -np.log1p(-np.minimum(shares, 1 - 1e-9)) @ weight
        mass = shares @ weight
        weakest = np.argmin(np.where(kept, np.where(mass > 1e-9, loss / mass, 0), np.inf))
        kept[weakest], shares[weakest] = False, 0
        shares /= shares.sum(0) + TINY
    return fit.clusters.take(kept)


def _split(
    fit: Fit, cloud: Cloud, log_target: Floats, most: int, thrift: float, rng: Any
) -> Clusters | None:
    """Each component is tried as two on its own points. The trials that gain most are taken."""
    (mass, mean, covariance), count = fit.clusters, len(fit.ess)
    own = fit.shares * cloud.weight
    size = min(max(2 * len(cloud.weight) // count, FEWEST_TO_SPLIT), len(cloud.weight))
    chance = fit.shares * np.sqrt(cloud.weight)
    index = np.array([resample(row, size, rng.random()) for row in chance])
    weight = np.sqrt(cloud.weight)[index]
    weight /= weight.sum(1, keepdims=True)
    noise = (fit.shares * cloud.noise)[np.arange(count)[:, None], index] / cloud.weight[index]
    noise = weight * np.maximum(weight, noise / own.sum(1, keepdims=True))
    local = Cloud(columns(cloud.x, index).swapaxes(0, 1), weight, noise)

    # One trial cuts the longest axis. The other starts from a point that the mixture underrates.
    values, vectors = np.linalg.eigh(covariance)
    stride = HALF_NORMAL * vectors[..., -1] * np.sqrt(values[:, -1:])
    narrowed = covariance - stride[:, :, None] * stride[:, None]
    luck = (log_target - fit.total)[index] + np.log(weight) + rng.gumbel(size=weight.shape)
    seed = local.x[np.arange(count), :, luck.argmax(1)]
    small = covariance * max(THINNEST, SEEDLING ** (2 / mean.shape[1]))
    starts = Clusters(
        np.broadcast_to([[[1 / 2, 1 / 2]], [[1 - SEEDLING, SEEDLING]]], (2, count, 2)),
        np.array([[mean - stride, mean + stride], [mean, seed]]).swapaxes(1, 2),
        np.array([[narrowed, narrowed], [covariance, small]]).swapaxes(1, 2),
    )
    whole = em(Clusters(np.ones((count, 1)), mean[:, None], covariance[:, None]), local)
    pairs = em(starts, local, 2 * EM_STEPS)
    ceiling = (
        log_target[index]
        + HEADROOM
        + np.log(fit.shares[np.arange(count)[:, None], index] / mass[:, None])
    )
    gain = mass * (
        weight * (np.minimum(pairs.total, ceiling) - np.minimum(whole.total, ceiling))
    ).sum(-1)
    gain -= _cost(mass[:, None] * pairs.clusters.mass, pairs.overfit, thrift)
    gain += _cost(mass[:, None], whole.overfit, thrift)
    # The neighbours will adjust too, so a split that nearly pays alone is worth a trial.
    best, gain = gain.argmax(0), gain.max(0)
    if gain.max() < -LEAST_GAIN / 2 and count > 2:
        return None
    chosen = np.argsort(-gain)[: min(most - count, max((gain > 0).sum(), 1))]
    new = pairs.clusters.take((best[chosen], chosen))
    new = new._replace(mass=new.mass * mass[chosen, None])
    flat = Clusters(*(field.reshape(-1, *field.shape[2:]) for field in new))
    return together(fit.clusters.take(np.delete(np.arange(count), chosen)), flat)


def regions(fit: Fit, weight: Floats) -> Floats:
    """(regions, components): ones that mark the groups of touching components."""
    if len(fit.ess) == 1:
        return np.ones((1, 1))
    shared = (fit.shares * weight) @ fit.shares.T
    touching = shared > TOUCHING * np.minimum.outer(fit.clusters.mass, fit.clusters.mass)
    # A component with a few stray points is no region of its own.
    stray = np.flatnonzero(fit.ess < STRAY)
    touching[stray, (shared * (fit.ess >= STRAY))[stray].argmax(1)] = True
    count, label = connected_components(touching, directed=False)
    return 1.0 * (label == np.arange(count)[:, None])
