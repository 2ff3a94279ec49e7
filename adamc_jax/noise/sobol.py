"""Scrambled Sobol points, made inside the compiled loop or in NumPy.

The direction numbers are Joe and Kuo's (2008). The scramble is a nested one in the manner of
Laine and Karras (2011) and Burley (2020): each bit is flipped by a hash of the bits above it,
whose multipliers are Burley's and Vegdahl's.
Its last act is a random digital shift, so every point is exactly uniform whatever the hash does.
"""

import functools
from importlib import resources
from typing import Any

import numpy as np
from jax import Array

from ..backend.namespace import namespace
from .base import Draws, Needs, Noise, open_uniform
from .threefry import Words, threefry

BITS = 32


class Sobol(Noise):
    """Each step is a fresh scrambling, or with `continued` the next points of the chain's only one.

    Continuing is more accurate, but is unbiased only while the proposal stays fixed.
    """

    independent = False
    traced = ("continued",)

    def __init__(self, continued: bool) -> None:
        self.continued = np.array(continued, np.uint32)

    def draw(self, needs: Needs, key: Words, steps: Array, batch: int) -> Draws:
        xp, dim = namespace(steps), needs.uniforms + needs.normals
        # Axes: step, coordinate, point, chain.
        fresh = (steps * (1 - self.continued))[:, None, None, None]
        coordinate = xp.iota(np.uint32, 2 * dim)[None, :, None, None]
        lanes = tuple(word.reshape(-1, 1, 1, word.shape[-1]) for word in key)
        first, second = xp.once(lambda: threefry(lanes, (fresh, coordinate)), steps[0])
        seeds = (first[:, :dim], first[:, dim:], second[:, :dim], second[:, dim:])

        # A point is linear in its index's bits, so a batch is its first point XOR a fixed table.
        start = _points(dim, steps * self.continued * np.uint32(batch))[:, :, None, None]
        reversed_bits = start ^ first_points(dim, batch)[None, :, :, None]
        uniform = xp.once(lambda: open_uniform(*scramble(reversed_bits, *seeds)), steps[0])
        return Draws(
            normal=xp.normal_quantile(uniform[:, needs.uniforms :]) if needs.normals else None,
            uniform=uniform[:, : needs.uniforms] if needs.uniforms else None,
        )


@functools.lru_cache(maxsize=8)
def directions(dim: int) -> np.ndarray:
    """Direction numbers, (dim, BITS), with their bits reversed, as the scramble wants them."""
    with resources.files(__package__).joinpath("sobol_directions.npy").open("rb") as file:
        table = np.load(file)[:dim]
    # Coordinates beyond the table get random ones: each is still stratified on its own.
    counter = np.arange(len(table) * BITS, dim * BITS, dtype=np.uint32).reshape(-1, BITS)
    random, _ = threefry((np.zeros(1, np.uint32),) * 2, (counter, counter))
    diagonal = np.uint32(1) << np.arange(BITS, dtype=np.uint32)
    return np.concatenate([table, diagonal | (random & (diagonal - np.uint32(1)))])


def _points(dim: int, index: Array) -> Array:
    """(len(index), dim)."""
    bit = (index[:, None, None] >> np.arange(BITS, dtype=np.uint32)[None, None]) & np.uint32(1)
    return namespace(index).bitwise_xor.reduce(bit * directions(dim)[None], axis=2)


@functools.lru_cache(maxsize=8)
def first_points(dim: int, count: int) -> np.ndarray:
    """(dim, count). It must not be written to."""
    points = np.zeros((dim, 1), np.uint32)
    for bit in range((count - 1).bit_length()):
        points = np.concatenate([points, points ^ directions(dim)[:, bit, None]], axis=1)
    return points[:, :count]


def scramble(x: Any, offset: Any, factor: Any, second: Any, shift: Any) -> Words:
    """The high and the low word of a uniform, in JAX or in NumPy."""
    # With the bits reversed, sums and products carry from coarse digits to fine ones only.
    x = x ^ (x * np.uint32(0x3D20ADEA))
    x = (x + offset) * (factor | np.uint32(1))
    x ^= x * np.uint32(0x05526C56)
    x = x + second
    x ^= x * np.uint32(0x53A22864)
    x ^= x * np.uint32(0x6C50B47C)
    # The digits beyond the 32nd; `second` is uniform given x, because `offset` is.
    fine = ((x ^ (x >> 15)) * np.uint32(0x2C1B3C6D)) ^ second
    return _reverse_bits(x ^ shift), fine


def _reverse_bits(x: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> width) & np.uint32(mask)) | ((x & np.uint32(mask)) << width)
    return (x >> 16) | (x << 16)
