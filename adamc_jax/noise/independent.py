"""Independent draws from counter-based bits."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays
from ..backend import floats
from ..backend.fusion import once
from .base import Draws, Needs, Noise, open_uniform
from .threefry import Words, threefry


class Independent(Noise):
    independent = True

    def draw(self, needs: Needs, key: Words, steps: Array, batch: int) -> Draws:
        pairs = -(-needs.normals * batch // 2)
        uniforms = needs.uniforms * batch

        def bits(first: int, count: int) -> Words:
            index = np.uint32(first) + lax.iota(np.uint32, count)
            lanes = (key[0][None, None], key[1][None, None])
            return threefry(lanes, (steps[:, None, None], index[None, :, None]))

        def by_point(flat: Array, count: int) -> Array:
            return flat[:, : count * batch].reshape(len(steps), count, batch, -1)

        draws = Draws()
        if needs.normals:
            polar = once(lambda: polar_uniforms(*bits(0, pairs)), steps[0])
            halves = once(lambda: box_muller(polar), steps[0])
            draws = draws._replace(normal=by_point(jnp.concatenate(halves, 1), needs.normals))
        if needs.uniforms:
            uniform = once(lambda: open_uniform(*bits(pairs, uniforms)), steps[0])
            draws = draws._replace(uniform=by_point(uniform, needs.uniforms))
        if needs.key:
            words = once(lambda: bits(pairs + uniforms, batch), steps[0])
            draws = draws._replace(key=jnp.stack(words, 1))
        return draws


def polar_uniforms(high: Array, low: Array) -> Array:
    """40 bits for a radius and 24 for an angle, as one complex array so that one kernel makes both.

    The radius reaches 7.54, beyond which a pair of normals has a probability of 5e-13.
    """
    dtype = arrays.real()
    last_byte = (low & np.uint32(0xFF)).astype(np.int32).astype(dtype)
    radius = high.astype(dtype) * 2.0**-32 + (last_byte + 0.5) * 2.0**-40
    return lax.complex(radius, (low >> 8).astype(np.int32).astype(dtype))


def box_muller(polar: Array) -> tuple[Array, Array]:
    """Two independent standard normals (Box and Muller, 1958)."""
    turn = polar.imag.astype(np.int32)
    # 22 bits give an angle in the first quadrant, measured from its diagonal; 2 give the signs.
    offset = ((turn >> 2) - 2**21).astype(polar.real.dtype) + 0.5
    cos, sin = floats.cos_sin(offset * (math.pi / 2 / 2**22))
    radius = lax.sqrt(-floats.log(polar.real))
    return (
        jnp.where(turn & 1 == 0, radius, -radius) * (cos + sin),
        jnp.where(turn & 2 == 0, radius, -radius) * (cos - sin),
    )
