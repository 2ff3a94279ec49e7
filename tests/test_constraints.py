import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from adamc_jax.constraints import Ball, Box, Simplex, Spectral, project

numbers = st.floats(-100, 100, allow_subnormal=False)
fast_project = jax.jit(project)


def in_spectrum(matrix):
    values = np.linalg.eigvalsh(matrix)
    return np.allclose(matrix, matrix.T) and values[0] > 1 - 1e-9 and values[-1] < 5 + 1e-9


SETS = {
    "box": (
        Box([-1, 0, 2], [1, np.inf, 2]),
        (3,),
        lambda x: abs(x[0]) <= 1 and x[1] >= 0 and x[2] == 2,
    ),
    "ball": (Ball(2, [1.0, 0, 0]), (3,), lambda x: np.linalg.norm(x - [1, 0, 0]) < 2 + 1e-9),
    "simplex": (Simplex(0.1), (4,), lambda x: abs(x.sum() - 1) < 1e-9 and x.min() >= 0.1),
    **{f"spectral-{n}": (Spectral(1, 5), (n, n), in_spectrum) for n in (1, 2, 3)},
}


@pytest.mark.parametrize(("constraint", "shape", "contains"), SETS.values(), ids=SETS)
@given(data=st.data())
def test_a_projection_is_the_nearest_point_of_its_set(constraint, shape, contains, data):
    x, y = (data.draw(arrays(float, shape, elements=numbers, fill=st.nothing())) for _ in range(2))
    nearest, other = (
        np.asarray(fast_project(constraint, x)),
        np.asarray(fast_project(constraint, y)),
    )
    assert contains(nearest)
    np.testing.assert_allclose(fast_project(constraint, nearest), nearest, atol=1e-9)
    # The nearest point is the one from which every other lies at an obtuse angle to x.
    assert np.sum((x - nearest) * (other - nearest)) < 1e-7


@pytest.mark.parametrize(
    "values", [(0, 2, 9), (3, 9, 9), (0.5, 0.5, 0.5), (1 - 1e-9, 1, 1 + 1e-9), (-1e6, 2, 2 + 1e-7)]
)
def test_the_closed_form_for_three_by_three_holds_where_eigenvalues_meet(values, either_precision):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    nearest = fast_project(Spectral(1, 5), turn * values @ turn.T)
    allowed = 30 * np.finfo(nearest.dtype).eps * np.abs(values).max()
    np.testing.assert_allclose(nearest, turn * np.clip(values, 1, 5) @ turn.T, 0, allowed)


def test_a_pytree_of_constraints_projects_each_part():
    theta = {"free": np.array([9.0]), "pair": (np.array([3.0]), np.array([4.0]))}
    nearest = project({"free": None, "pair": Ball(1)}, theta)
    np.testing.assert_allclose(jax.tree.leaves(nearest), [[9], [0.6], [0.8]])


def test_huge_steps_do_not_overflow(float32):
    huge = np.array([[3e30, 4e30], [4e30, -3e30]], np.float32)
    np.testing.assert_allclose(project(Ball(1), huge[0]), [0.6, 0.8], rtol=1e-6)
    np.testing.assert_allclose(np.linalg.eigvalsh(project(Spectral(1, 5), huge)), [1, 5], rtol=1e-5)
