"""Independent draws from counter-based bits."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import arrays
from ..backend import floats
from ..backend.fusion import once
from ..backend.namespace import JAX, namespace
from .base import Draws, Needs, Noise, open_uniform
from .threefry import Words, threefry


class Independent(Noise):
    independent = True

    def draw(self, needs: Needs, key: Words, steps: Array, batch: int) -> Draws:
        xp, pairs = namespace(steps), -(-needs.normals * batch // 2)
        uniforms = needs.uniforms * batch

        def bits(first: int, count: int) -> Words:
            index = np.uint32(first) + xp.iota(np.uint32, count)
            lanes = tuple(word.reshape(-1, 1, word.shape[-1]) for word in key)
            return threefry(lanes, (steps[:, None, None], index[None, :, None]))

        def by_point(flat: Array, count: int) -> Array:
            return flat[:, : count * batch].reshape(len(steps), count, batch, -1)

        draws = Draws()
        if needs.normals:
            words = once(lambda: _packed(*bits(0, pairs)), steps[0])
            normal = once(lambda: box_muller(*_unpacked(words)), steps[0]).reshape(
                len(steps), 2 * pairs, -1
            )
            draws = draws._replace(normal=by_point(normal, needs.normals))
        if needs.uniforms:
            uniform = xp.once(lambda: open_uniform(*bits(pairs, uniforms)), steps[0])
            draws = draws._replace(uniform=by_point(uniform, needs.uniforms))
        if needs.key:
            words = once(lambda: bits(pairs + uniforms, batch), steps[0])
            draws = draws._replace(key=jnp.stack(words, 1))
        return draws


def single_batch(needs: Needs, key: Any, count: int, xp: Any = JAX) -> Draws:
    """Independent draws for `count` points, which are on the last axis."""
    words = xp.asarray(key)[:, None]
    draws = Independent().draw(needs, (words[0], words[1]), xp.zeros(1, np.uint32), count)
    return arrays.take(draws, np.s_[0, :, :, 0])


def _packed(high: Array, low: Array) -> Array:
    """Both words in one array, or XLA would run the generator once for each."""
    if arrays.real() == np.float64:
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)
    return lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in (high, low)))


def _unpacked(words: Array) -> Words:
    if words.dtype == np.uint64:
        return (words >> 32).astype(np.uint32), words.astype(np.uint32)
    high, low = (lax.bitcast_convert_type(part, np.uint32) for part in (words.real, words.imag))
    return high, low


def box_muller(high: Array, low: Array) -> Array:
    """Two independent standard normals (Box and Muller, 1958), on a new second axis.

    40 bits make the radius and 24 the angle. The radius reaches 7.54, beyond which a pair of
    normals has a probability of 5e-13.
    """
    dtype, turn = arrays.real(), lax.bitcast_convert_type(low, np.int32)[:, None]
    last_byte = (low & np.uint32(0xFF)).astype(np.int32).astype(dtype)
    radius = lax.sqrt(-2 * floats.log(high.astype(dtype) * 2.0**-32 + (last_byte + 0.5) * 2.0**-40))
    # The second is a quarter turn on. Reflected into (-pi/2, pi/2), both need the same series.
    turn += np.array([0, 2**30], np.int32).reshape(1, 2, *[1] * (low.ndim - 1))
    turn = jnp.where((turn ^ (turn << 1)) < 0, turn ^ np.int32(2**31 - 1), turn)
    return radius[:, None] * floats.sin(((turn >> 8).astype(dtype) + 0.5) * (2 * math.pi / 2**24))
