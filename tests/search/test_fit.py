"""Each fit is judged by its divergence on fresh draws, beside a plainer fit that must do worse."""

import numpy as np
import pytest
from scipy import stats

from adamc_jax.proposals.warps import Warps
from adamc_jax.search.fit import gaussian
from adamc_jax.search.fit.bends import pull_back
from adamc_jax.search.fit.directions import leading_axes
from adamc_jax.search.fit.warps import fit_warps
from adamc_jax.search.kinds.mixture import Mixture
from adamc_jax.search.kinds.product import Product
from adamc_jax.search.kinds.regional import Regional
from adamc_jax.search.kinds.rotated import Rotated
from adamc_jax.search.kinds.triangular import Triangular
from adamc_jax.search.target import Points

from .helpers import banana, exact_sample, funnel, ground_for


def divergences(draw, rng, *kinds, warped=False):
    ground, (z, log_density) = ground_for(exact_sample(*draw(rng, 4000)), rng), draw(rng, 20_000)
    assert ground.mixture
    fits = [kind().fit(ground) for kind in kinds]
    if warped:
        # As particles, whose mass is unknown.
        fits.append(fit_warps(fits[0], ground.sample._replace(log_mass=np.nan), 4))
    return [np.mean(log_density - fit.log_density(z)) for fit in fits]


def scattered(rng, count):
    centres = 3 * np.array([np.cos(np.arange(6)), np.sin(np.arange(6))])
    z = centres[:, rng.integers(6, size=count)] + 0.1 * rng.standard_normal((2, count))
    each = stats.norm.pdf(z[:, None], centres[:, :, None], 0.1).prod(0)
    return z, np.log(each.mean(0))


def two_bananas(rng, count):
    z, log_density = banana(rng, count)
    return z + [[0], [40], [0]] * rng.integers(2, size=count), log_density - np.log(2)


@pytest.mark.parametrize(
    ("draw", "kind", "most"),
    [
        (banana, Triangular, 0.06),
        (lambda rng, count: funnel(rng, 6, count), Triangular, 0.06),
        (scattered, Mixture, 0.15),
        (two_bananas, Regional, 0.15),
    ],
    ids=["banana", "funnel", "modes", "two bananas"],
)
def test_each_kind_fits_what_a_gaussian_cannot(draw, kind, most, rng):
    own, plain = divergences(draw, rng, kind, Rotated)
    assert -0.01 < own < most and plain > 2


def test_a_scale_too_faint_for_any_one_input_is_shared(rng):
    own, plain = divergences(
        lambda rng, count: funnel(rng, 60, count, 0.06), rng, Triangular, Rotated
    )
    assert own < 0.6 * plain


@pytest.mark.parametrize(
    "marginal", [stats.t(2.5), stats.dgamma(40), stats.expon()], ids=["heavy", "twin", "edge"]
)
def test_warps_fit_a_marginal(marginal, rng):
    def draw(rng, count):
        z = marginal.rvs((3, count), random_state=rng)
        return z, marginal.logpdf(z).sum(0)

    plain, own = divergences(draw, rng, Product, warped=True)
    assert -0.01 < own < plain / 4


def test_warps_on_weighted_draws_make_a_fair_fit_nearly_exact(rng):
    z = 2 * rng.standard_normal((2, 4000))
    log_density, log_q = stats.logistic.logpdf(z, 0, 0.5).sum(0), stats.norm.logpdf(z, 0, 2).sum(0)
    weight = np.exp(log_density - log_q) / 4000
    sample = exact_sample(z, log_density)._replace(
        weight=weight, noise=weight**2, log_measure=-np.log(4000) - log_q
    )
    plain = Product().fit(ground_for(sample, rng))
    fresh = rng.logistic(0, 0.5, (2, 20_000))
    exact = stats.logistic.logpdf(fresh, 0, 0.5).sum(0)
    own, unwarped = (
        np.var(exact - fit.log_density(fresh)) for fit in (fit_warps(plain, sample, 6), plain)
    )
    assert own < 1e-3 and unwarped > 0.05


def test_a_gaussian_gets_no_bends_warps_or_further_components(rng):
    z = rng.standard_normal((5, 4000))
    ground = ground_for(exact_sample(z, stats.norm.logpdf(z).sum(0)), rng)
    for kind in (Mixture(), Triangular()):
        (component,) = fit_warps(kind.fit(ground), ground.sample, 4).components
        assert not component.bends and not len(component.warps.axes)


def test_gradients_fix_a_covariance_from_few_points_but_not_at_an_edge(rng):
    root = np.tril(rng.standard_normal((30, 30))) / 3 + 2 * np.eye(30)
    covariance, weight = root @ root.T, np.full(60, 1 / 60)
    x = root @ rng.standard_normal((30, 60))
    rough = gaussian.estimate(x, weight, 60, np.diag(np.diag(covariance)))
    sharp = gaussian.sharpen(rough, x, -np.linalg.solve(covariance, x), weight, 60)
    np.testing.assert_allclose(sharp.covariance, covariance, atol=1e-5)

    x, weight = np.abs(rng.standard_normal((1, 1000))), np.full(1000, 1e-3)
    moments = gaussian.estimate(x, weight, 1000, np.eye(1))
    assert gaussian.sharpen(moments, x, -x, weight, 1000) is moments


def test_pulling_a_gradient_back_through_bends(rng):
    component = Triangular().fit(ground_for(exact_sample(*funnel(rng, 3, 4000)), rng)).components[0]
    x, nudges = funnel(rng, 3, 50)[0], 1e-6 * np.eye(3)[:, :, None]
    gradient = [
        (component.log_density(x + e) - component.log_density(x - e)) / 2e-6 for e in nudges
    ]
    expected = -component.inverse.T @ component.latent(x)[0]
    assert component.bends
    np.testing.assert_allclose(
        pull_back(component.bends, x, np.array(gradient)), expected, atol=2e-3
    )


@pytest.mark.parametrize("gradients", [True, False])
def test_the_direction_that_matters_comes_first(gradients, rng):
    direction, z = np.cos(np.arange(40.0)), rng.standard_normal((40, 200))
    direction /= np.linalg.norm(direction)
    slopes = np.outer(direction, np.arange(1.0, 9)) if gradients else z[:, :0]
    axes = leading_axes(slopes, Points(z, direction @ z, z[:0]), True, 4)
    assert abs(axes.undo(direction)[0]) > 0.999
    np.testing.assert_allclose(axes.apply(axes.undo(z)), z, atol=1e-12)


def test_a_warp_with_a_stray_knot_can_be_drawn_from():
    knots = np.append(-1e6, np.linspace(-3, 3, 63))[None]
    warps = Warps.from_heights(np.zeros(1, int), knots, -(knots**2) / 2)
    assert np.isfinite(warps.quantile(np.array([[1e-9, 0.5]]))[0]).all()
