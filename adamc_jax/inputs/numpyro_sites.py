"""One latent site of a NumPyro model, from standard variates and its parents' values.

Locations and scales are applied after the draw, so a hierarchical prior has no funnel. Where no
such form exists, the draw comes from a wide stand-in and is reweighted, which is just as exact.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma, gammaln, ndtr, ndtri, polygamma

from .. import arrays
from .axes import Line
from .sources.multivariate import on_simplex
from .supply import Supply

Shape = tuple[int, ...]
_SHIFTED = {
    dist.Normal: "norm",
    dist.Cauchy: "cauchy",
    dist.Laplace: "laplace",
    dist.Logistic: "logistic",
    dist.Gumbel: "gumbel_r",
    dist.HalfNormal: "halfnorm",
    dist.HalfCauchy: "halfcauchy",
}


def draw(d: Any, shape: Shape, supply: Supply) -> Array:
    """Raises NotImplementedError with the reason. Types must match exactly, because a subclass
    may have another density."""
    kind = type(d)
    if kind in (dist.Independent, dist.ExpandedDistribution):
        return draw(d.base_dist, shape, supply)
    if kind in (dist.MaskedDistribution, dist.ImproperUniform):
        raise NotImplementedError("its prior is masked or improper, so there is no evidence")
    if kind is dist.Delta:
        return jnp.broadcast_to(d.v, shape)
    if d.support.is_discrete:
        return _discrete(d, shape, supply)
    if kind in _SHIFTED:
        return getattr(d, "loc", 0) + d.scale * supply.take(_SHIFTED[kind], shape)
    if kind.sample is dist.TransformedDistribution.sample:
        return _transformed(d, shape, supply)
    value = _with_closed_form(d, shape, supply)
    return _reweighted(d, shape, supply) if value is None else value


def _with_closed_form(d: Any, shape: Shape, supply: Supply) -> Array | None:
    kind = type(d)
    if kind is dist.Uniform:
        return d.low + (d.high - d.low) * supply.take("uniform", shape)
    if kind is dist.Exponential:
        return supply.take("expon", shape) / d.rate
    if kind is dist.Weibull:
        return _positive(jnp.log(d.scale) + jnp.log(supply.take("expon", shape)) / d.concentration)
    if kind in (dist.Gamma, dist.Chi2):
        return _positive(_log_gamma(d.concentration, shape, supply) - jnp.log(d.rate))
    if kind is dist.Beta:
        return _beta(d.concentration1, d.concentration0, shape, supply)
    if kind is dist.Dirichlet:
        return on_simplex(_log_gamma(d.concentration, shape, supply))
    if kind is dist.StudentT:
        return d.loc + d.scale * _student(d.df, shape, supply)
    if kind is dist.MultivariateNormal:
        return d.loc + arrays.matmul(d.scale_tril, supply.take("norm", shape)[..., None])[..., 0]
    if kind is dist.GaussianRandomWalk:
        return jnp.asarray(d.scale)[..., None] * jnp.cumsum(supply.take("norm", shape), -1)
    if kind is dist.LKJCholesky:
        return _correlation_root(d, shape, supply)
    truncated = dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution
    if (
        kind in (*truncated, dist.TwoSidedTruncatedDistribution)
        and type(d.base_dist) is dist.Normal
    ):
        return _truncated_normal(d, supply.take("norm", shape))
    return None


def _transformed(d: Any, shape: Shape, supply: Supply) -> Array:
    for transform in reversed(d.transforms):
        shape = transform.inverse_shape(shape)
    value = draw(d.base_dist, shape, supply)
    for transform in d.transforms:
        value = transform(value)
    return value


def _positive(log: Array) -> Array:
    """Its reciprocal is finite too."""
    limit = -np.log(jnp.finfo(log.dtype).tiny) - 1
    return jnp.exp(jnp.clip(log, -limit, limit))


def _log_gamma(concentration: Any, shape: Shape, supply: Supply) -> Array:
    if supply.are_constant(concentration):
        return supply.take("loggamma", shape, concentration)
    a = jnp.asarray(concentration, arrays.real())
    z, spread = supply.take("norm", shape), jnp.sqrt(polygamma(1, a))
    # The left tail is exponential, so the stand-in widens to match.
    log = digamma(a) + spread * z * jnp.sqrt(1 + z * z)
    log_slope = jnp.log(spread * (1 + 2 * z * z) / jnp.sqrt(1 + z * z))
    log_normal = -0.5 * (z * z + np.log(2 * np.pi))
    supply.reweigh(a * log - _positive(log) - gammaln(a) + log_slope - log_normal)
    return log


def _beta(a: Any, b: Any, shape: Shape, supply: Supply) -> Array:
    if supply.are_constant(a, b):
        return supply.take("beta", shape, a, b)
    return on_simplex(jnp.stack([_log_gamma(each, shape, supply) for each in (a, b)], -1))[..., 0]


def _student(df: Any, shape: Shape, supply: Supply) -> Array:
    if supply.are_constant(df):
        return supply.take("t", shape, df)
    normal = supply.take("norm", shape)
    return normal * _positive((jnp.log(df / 2) - _log_gamma(df / 2, shape, supply)) / 2)


def _correlation_root(d: Any, shape: Shape, supply: Supply) -> Array:
    """A C-vine's partial correlations are independent (Lewandowski, Kurowicka and Joe, 2009)."""
    rows, columns = np.tril_indices(d.dimension, -1)
    a = jnp.asarray(d.concentration)[..., None] + (d.dimension - 2 - columns) / 2
    share = _beta(a, a, (*shape[:-2], len(rows)), supply)
    blank = jnp.zeros(shape, share.dtype)
    partial = blank.at[..., rows, columns].set(2 * share - 1) + np.eye(d.dimension)
    log_left = blank.at[..., rows, columns + 1].set(jnp.log(4 * share * (1 - share)))
    return partial * jnp.exp(jnp.cumsum(log_left, -1) / 2)


def _truncated_normal(d: Any, z: Array) -> Array:
    """Each chance is measured from its nearer end, which keeps the digits of both tails."""
    loc, scale = d.base_dist.loc, d.base_dist.scale

    def tails(name: str, missing: float) -> tuple[Any, Any]:
        if not hasattr(d, name):
            return missing, 1 - missing
        end = (getattr(d, name) - loc) / scale
        return ndtr(end), ndtr(-end)

    (below_low, above_low), (below_high, above_high) = tails("low", 0.0), tails("high", 1.0)
    below = below_low * ndtr(-z) + below_high * ndtr(z)
    above = above_low * ndtr(-z) + above_high * ndtr(z)
    nearer = jnp.maximum(jnp.minimum(below, above), jnp.finfo(z.dtype).tiny)
    x = loc + scale * jnp.where(below < above, 1, -1) * ndtri(nearer)
    return jnp.clip(x, getattr(d, "low", None), getattr(d, "high", None))


def _discrete(d: Any, shape: Shape, supply: Supply) -> Array:
    if type(d) in (dist.BernoulliProbs, dist.BernoulliLogits):
        return (ndtr(-supply.take("norm", shape)) < d.probs).astype(int)
    if type(d) in (dist.CategoricalProbs, dist.CategoricalLogits):
        return jnp.sum(
            jnp.cumsum(d.probs, -1)[..., :-1] < ndtr(supply.take("norm", shape))[..., None], -1
        )
    raise NotImplementedError(
        f"it is a latent {type(d).__name__}, and of discrete sites only Bernoulli and Categorical "
        "can be drawn; sum it out, or observe it"
    )


def _reweighted(d: Any, shape: Shape, supply: Supply) -> Array:
    try:
        onto = dist.biject_to(d.support)
    except NotImplementedError:
        raise NotImplementedError(
            f"NumPyro has no map onto the support of {type(d).__name__}"
        ) from None
    z = supply.take("norm", onto.inverse_shape(shape))
    free, log_ratio = Line()(z), jnp.sum(Line().log_volume(z))
    if d.support is dist.constraints.real and hasattr(d, "loc") and hasattr(d, "scale"):
        free = d.loc + d.scale * free
        log_ratio += jnp.sum(jnp.broadcast_to(jnp.log(d.scale), shape))
    value = onto(free)
    log_ratio += jnp.sum(d.log_prob(value)) + jnp.sum(onto.log_abs_det_jacobian(free, value))
    # Far out the map overflows, or rounds onto the edge of the support.
    supply.reweigh(jnp.where(jnp.isfinite(log_ratio), log_ratio, -jnp.inf))
    return value
