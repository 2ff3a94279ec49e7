import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from adamc_jax.backend import floats
from adamc_jax.noise import Independent, Needs, Sobol, root_key, sobol
from adamc_jax.noise.independent import box_muller
from adamc_jax.noise.threefry import threefry


def draw(noise, needs, chains, steps, batch):
    keys = threefry(
        (np.ones(1, np.uint32),) * 2, (np.arange(chains, dtype=np.uint32), np.uint32(0))
    )
    made = jax.jit(lambda keys, steps: noise.draw(needs, keys, steps, batch))
    return jax.device_get(made(keys, np.arange(steps, dtype=np.uint32)))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(key, counter, expected):
    words = np.array([key, counter], np.uint32)[..., None]
    for generator in (threefry, jax.jit(threefry)):
        assert tuple(np.concatenate(generator(tuple(words[0]), tuple(words[1])))) == expected


def test_box_muller_matches_its_formula_out_to_the_last_radius(either_precision):
    high, low = np.random.default_rng(0).integers(0, 2**32, (2, 1000), np.uint32)
    high[:20] = 2 ** np.arange(20) - 1
    low[0] = 2**30
    radius = np.sqrt(-2 * np.log((high * 256.0 + low % 256 + 0.5) / 2**40))
    angle = 2 * np.pi * (low // 256 + 0.5) / 2**24
    pairs = jax.jit(box_muller)(high, low)
    tolerance = 1e-11 if pairs.dtype == np.float64 else 3e-5
    np.testing.assert_allclose(
        pairs.T, radius * np.stack([np.sin(angle), np.cos(angle)]), atol=tolerance
    )
    assert pairs[0, 0] > 7.5


def test_the_logarithm_is_accurate_to_rounding(either_precision):
    x = jnp.asarray(np.geomspace(1e-30, 2, 2001))
    np.testing.assert_allclose(
        jax.jit(floats.log)(x), np.log(np.asarray(x, float)), rtol=4 * np.finfo(x.dtype).eps
    )


def test_normals_have_the_right_tails_and_are_independent(either_precision):
    z = draw(Independent(), Needs(normals=4), chains=32, steps=256, batch=256).normal.astype(float)
    edges = np.array([-np.inf, -4.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 4.5, np.inf])
    assert (
        stats.chisquare(np.histogram(z, edges)[0], z.size * np.diff(stats.norm.cdf(edges))).pvalue
        > 1e-4
    )
    for axis in range(z.ndim):
        rows = np.moveaxis(z, axis, 0)[:32].reshape(min(z.shape[axis], 32), -1)
        for values in (rows, rows**2):
            correlations = np.corrcoef(values) - np.eye(len(rows))
            assert np.abs(correlations).max() < 5.5 / np.sqrt(rows.shape[1])


def test_sobol_directions_give_scipys_points():
    reversed_bits = sobol.first_points(1024, 64)
    points = np.asarray(sobol._reverse_bits(reversed_bits)).T / 2**32
    assert sorted(map(tuple, points)) == sorted(
        map(tuple, qmc.Sobol(1024, scramble=False).random(64))
    )


def test_continued_steps_form_one_net_and_fresh_steps_do_not():
    def cells_filled(continued):
        u = draw(Sobol(continued), Needs(uniforms=1030), chains=1, steps=4, batch=64).uniform
        u = np.moveaxis(u[..., 0], 1, 0).reshape(1030, 256)
        pairs = [
            set(zip(u[0] * 2**k // 1, u[1] * 2 ** (8 - k) // 1, strict=True)) for k in range(9)
        ]
        return min(*map(len, pairs), len(set(u[-1] * 256 // 1)))

    assert cells_filled(True) == 256 > cells_filled(False)


def test_each_scrambled_point_is_uniform_and_the_error_falls_as_n_to_the_three_halves():
    u = draw(Sobol(True), Needs(uniforms=2), chains=1000, steps=1, batch=1024).uniform[0]
    assert stats.kstest(u[:, 5].ravel(), "uniform").pvalue > 1e-4
    values = np.exp(u[0] + u[1]) - (np.e - 1) ** 2
    small, large = values[:64].mean(0), values.mean(0)
    assert abs(large.mean()) < 4 * stats.sem(large)
    assert 16**1.3 < small.std() / large.std() < 16**1.6
    # A linear scramble would give a kurtosis in the tens, and a useless t interval.
    assert stats.kurtosis(large) < 3


def test_every_kind_of_key_is_read(float32):
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jax.jit(root_key)(7)):
        np.testing.assert_array_equal(root_key(key), root_key(7))
    assert tuple(root_key(2**32 + 7)) == (1, 7)
    assert root_key(jax.random.key(7, impl="rbg")).shape == (2,)
