"""The proposal of problems that adapt together: a normal with stretched tails, moved into place."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .. import arrays
from ..arrays import Tree, matmul
from ..backend import floats
from ..backend.lanes import vectorize
from ..noise import Draws, Needs
from .base import Family
from .gaussian import standard_log_density


class Affine(NamedTuple):
    """x = mean + frame @ reflected(e + stretch * e**3), for standard normals e."""

    mean: Any
    mirror: Any
    """A Householder vector, or zeros. It turns the first Sobol coordinate to face a boundary."""
    stretch: Any = None
    """Tails that outlast the target's keep the weights bounded, and flat at the cube's faces."""
    frame: Any = None
    """Lower triangular. An event has neither, and so needs no matrix."""

    def placed(self, e: Array) -> tuple[Array, Array, Array]:
        """For one point: x, its log density, and its coordinates in the frame."""
        log_q = standard_log_density(e)
        if self.frame is None:
            return self.mean + (y := self._reflected(e)), log_q, y
        y = self._reflected(e + self.stretch * e**3)
        log_slope = floats.log(jnp.prod(1 + 3 * self.stretch * e * e))
        log_volume = jnp.sum(jnp.log(jnp.diagonal(self.frame)))
        return self.mean + matmul(self.frame, y), log_q - log_slope - log_volume, y

    def in_frame(self, x: Array) -> Array:
        """Of columns."""
        centred = x - self.mean[:, None]
        return centred if self.frame is None else solve_triangular(self.frame, centred, lower=True)

    def log_density(self, x: Array) -> Array:
        """Of columns."""
        e = vectorize(self._reflected, self.in_frame(x))
        if self.frame is not None:
            root = jnp.sqrt(3 * self.stretch + 1e-12)
            e = 2 / root * jnp.sinh(jnp.arcsinh(1.5 * root * e) / 3)
        return vectorize(self.placed, e)[1]

    def _reflected(self, y: Array) -> Array:
        return y - 2 * self.mirror * jnp.sum(self.mirror * y)


def mirror_towards(direction: Array) -> Array:
    """The reflection that takes the first axis onto this line. Zeros if there is none."""
    length, first = jnp.linalg.norm(direction), np.eye(1, len(direction), dtype=direction.dtype)[0]
    vector = direction + jnp.where(direction[0] < 0, -length, length) * first
    return vector / jnp.maximum(jnp.linalg.norm(vector), np.finfo(vector.dtype).tiny ** 0.5)


class AffineNormal(Family):
    def __init__(self, dim: int, has_frame: bool) -> None:
        self.dim, self.has_frame = dim, has_frame

    def default_theta(self) -> Affine:
        zeros, real = np.zeros(self.dim, arrays.real()), arrays.real()
        if not self.has_frame:
            return Affine(zeros, zeros)
        return Affine(zeros, zeros, np.zeros((), real), np.eye(self.dim, dtype=real))

    def as_theta(self, value: Tree) -> Affine:
        return Affine(*jax.tree.map(arrays.as_real, tuple(value)))

    @property
    def needs(self) -> Needs:
        return Needs(normals=self.dim)

    def transform(self, theta: Affine, draws: Draws) -> Array:
        return theta.placed(draws.normal)[0]

    def propose(self, theta: Affine, draws: Draws) -> tuple[Array, Array]:
        return vectorize(theta.placed, draws.normal)[:2]

    def log_prob(self, theta: Affine, x: Array) -> Array:
        return theta.log_density(x[:, None])[0]
