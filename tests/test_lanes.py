import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adamc_jax.backend.lanes import _is_ordinary, vectorize

MATRIX = np.arange(60.0).reshape(3, 20) / 60


def many_operations(x, y):
    square = jnp.outer(x[:3], y) + MATRIX[:, :3].T
    return {
        "sums": (x.sum(), square.sum(), square.sum(0), jnp.cumsum(x), jnp.cumsum(square, 1)),
        "others": (square.max(1), x.min(), y.prod(), (x > 0).any(), (y > 0).sum(), x[::-2]),
        "products": (MATRIX @ x, x @ x, square @ y, y @ square, square @ square.T, x @ MATRIX.T),
        "shapes": (
            jnp.concatenate([y, x[1:9:3], np.ones(2)]),
            jnp.stack([y, -y], 1),
            square.ravel(),
        ),
        "control": (jax.lax.cond(y[0] > 0, jnp.sin, jnp.cos, x), jnp.where(x > 0, x, 2), 7.0),
        "fallback": (jnp.sort(x), x[jnp.argmax(y)], jnp.linalg.det(square), jax.nn.relu(y), 1j * y),
    }


@pytest.mark.parametrize("lanes", [(1,), (5,), (4, 5)])
def test_vectorize_equals_vmap(lanes):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(20, *lanes)), rng.normal(size=(3, *lanes))
    ours = theirs = many_operations
    for _ in lanes:
        ours = jax.tree_util.Partial(vectorize, ours)
        theirs = jax.vmap(theirs, -1, -1)
    expected, found = jax.jit(theirs)(*inputs), jax.jit(lambda *x: ours(*x))(*inputs)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype and a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-12)


def test_jaxs_own_operations_keep_the_quick_path():
    def sampler(words):
        draws = jax.random.normal(jax.random.wrap_key_data(words), (20,))
        return many_operations(draws, draws[:3]), jnp.diagonal(jnp.outer(draws, draws))

    assert _is_ordinary(jax.make_jaxpr(sampler)(np.zeros(2, np.uint32)).jaxpr)
    assert not _is_ordinary(jax.make_jaxpr(lambda x: jax.new_ref(x)[...])(1.0).jaxpr)
