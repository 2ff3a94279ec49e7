"""Gaussian families: a mean shift, a diagonal covariance and a full one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays, checks
from ..arrays import LOG_TWO_PI, Tree, matmul
from ..backend import linalg
from ..backend.lanes import vectorize
from ..constraints import Box, Spectral
from ..noise import Draws, Needs
from .exponential_family import ExponentialBase


def standard_log_density(z: Array) -> Array:
    return -0.5 * (jnp.sum(z * z) + z.size * LOG_TWO_PI)


def smallest_allowed(start: Array) -> Array:
    """A floor for a positive parameter, far below both one and the value that it starts from."""
    xp = arrays.numpy_for(start)
    return xp.minimum(xp.abs(start), 1) * np.finfo(arrays.real()).eps ** 0.5


class _Normal(ExponentialBase):
    def __init__(self, dim: int) -> None:
        self.dim = checks.count("dim", dim, high=2**24)

    @property
    def needs(self) -> Needs:
        return Needs(normals=self.dim)

    def point_shape(self, theta: Tree) -> Tree:
        return jax.ShapeDtypeStruct((self.dim,), arrays.real())


class GaussianMean(_Normal):
    """N(theta, I). theta has shape (dim,), and starts at zero."""

    def default_theta(self) -> Tree:
        return np.zeros(self.dim, arrays.real())

    def log_partition(self, theta: Array) -> Array:
        return 0.5 * jnp.sum(theta * theta)

    def statistic(self, x: Array) -> Array:
        return x

    def log_base(self, x: Array) -> Array:
        return standard_log_density(x)

    def log_prob(self, theta: Array, x: Array) -> Array:
        return standard_log_density(x - theta)

    def transform(self, theta: Array, draws: Draws) -> Array:
        return theta + draws.normal

    def natural(self, theta: Array, gradient: Array) -> Array:
        return gradient

    def restrain(self, theta: Array, step: Array) -> Array:
        return step

    def is_valid(self, theta: Array) -> Array:
        return jnp.isfinite(self.log_partition(theta))


class DiagonalGaussian(_Normal):
    """Independent normals. theta = (m, s), each (dim,): precisions s, and m = s * mean."""

    def default_theta(self) -> Tree:
        return np.zeros(self.dim, arrays.real()), np.ones(self.dim, arrays.real())

    def default_constraint(self, theta0: Tree) -> Tree:
        return None, Box(low=smallest_allowed(theta0[1]))

    def log_partition(self, theta: Tree) -> Array:
        m, s = theta
        return 0.5 * jnp.sum(m * m / s - jnp.log(s) + LOG_TWO_PI)

    def statistic(self, x: Array) -> Tree:
        return x, -0.5 * x * x

    def log_prob(self, theta: Tree, x: Array) -> Array:
        m, s = theta
        return standard_log_density((x - m / s) * jnp.sqrt(s)) + 0.5 * jnp.sum(jnp.log(s))

    def transform(self, theta: Tree, draws: Draws) -> Array:
        m, s = theta
        return m / s + draws.normal / jnp.sqrt(s)

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        (m, s), mean = theta, theta[0] / theta[1]
        relative = 2 * s * (gradient[1] + mean * gradient[0])
        return s * gradient[0] + relative * m, relative * s


class Gaussian(_Normal):
    """N(mean, covariance). theta = (m, S), with S = inv(covariance) and m = S @ mean."""

    def default_theta(self) -> Tree:
        return np.zeros(self.dim, arrays.real()), np.eye(self.dim, dtype=arrays.real())

    def default_constraint(self, theta0: Tree) -> Tree:
        xp = arrays.numpy_for(theta0)
        return None, Spectral(low=smallest_allowed(xp.linalg.eigvalsh(theta0[1])[0]))

    def as_theta(self, value: Tree) -> Tree:
        m, precision = super().as_theta(value)
        if not arrays.is_traced(precision):
            asymmetry = np.max(np.abs(precision - precision.T))
            if asymmetry > 1e-4 * np.max(np.abs(precision)):
                raise ValueError("The matrix S of theta0 = (m, S) must be symmetric.")
        return m, (precision + precision.T) / 2

    def log_partition(self, theta: Tree) -> Array:
        m, precision = theta
        root = linalg.inverse_cholesky((precision + precision.T) / 2)
        return 0.5 * (jnp.sum(matmul(root, m) ** 2) + self.dim * LOG_TWO_PI) + linalg.log_diagonal(
            root
        )

    def statistic(self, x: Array) -> Tree:
        return x, -0.5 * x[:, None] * x[None, :]

    def mean_statistic(self, theta: Tree) -> Tree:
        mean, root = _mean_and_root(theta)
        return mean, -0.5 * (matmul(root.T, root) + mean[:, None] * mean[None, :])

    def log_prob(self, theta: Tree, x: Array) -> Array:
        precision = (theta[1] + theta[1].T) / 2
        mean, root = _mean_and_root((theta[0], precision))
        whitened = matmul(root, matmul(precision, x - mean))
        return standard_log_density(whitened) - linalg.log_diagonal(root)

    def transform(self, theta: Tree, draws: Draws) -> Array:
        mean, root = _mean_and_root(theta)
        return mean + matmul(draws.normal, root)

    def propose(self, theta: Tree, draws: Draws) -> tuple[Array, Array]:
        mean, root = _mean_and_root(theta)
        x, log_q = vectorize(lambda z: (mean + matmul(z, root), standard_log_density(z)), draws[0])
        return x, log_q - linalg.log_diagonal(root)

    def score(self, theta: Tree, x: Array, coefficients: Array) -> Tree:
        if x.shape[-1] == 1 or self.dim <= 2:
            return super().score(theta, x, coefficients)
        # A product, in place of one matrix for each point.
        second = matmul(x * coefficients[None], x.T)
        weighted = matmul(x, coefficients), -0.25 * (second + second.T)
        return arrays.add(weighted, self.mean_statistic(theta), -jnp.sum(coefficients))

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        precision, (mean, _) = theta[1], _mean_and_root(theta)
        shift = gradient[0][:, None] * mean[None, :]
        change = matmul(precision, matmul(gradient[1] + shift, precision))
        change += change.T
        return matmul(precision, gradient[0]) + matmul(change, mean), change

    def is_valid(self, theta: Tree) -> Array:
        return jnp.all(jnp.isfinite(_mean_and_root(theta)[0]))


def _mean_and_root(theta: Tree) -> tuple[Array, Array]:
    """The mean, and R with covariance = R.T @ R."""
    root = linalg.inverse_cholesky(theta[1])
    return matmul(matmul(root, theta[0]), root), root
