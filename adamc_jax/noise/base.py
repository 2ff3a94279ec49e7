"""What a source of noise provides. Draws depend on the key, the chain and the step alone."""

import numbers
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import arrays
from ..parts import Part
from .threefry import Words, threefry


class Needs(NamedTuple):
    """The base draws that a family turns into one point."""

    normals: int = 0
    uniforms: int = 0
    key: bool = False


class Draws(NamedTuple):
    """Base draws. For one point the shapes are (normals,), (uniforms,) and (2,)."""

    normal: Any = None
    uniform: Any = None
    key: Any = None


class Noise(Part):
    independent: ClassVar[bool]
    """Whether the points of one chain are independent, so that it has an error bar of its own."""

    def draw(self, needs: Needs, key: Words, steps: Array, batch: int) -> Draws:
        """Draws of shape (steps, count, batch, chains), from keys of shape (chains,) or (steps,
        chains). With `steps` in NumPy, uniforms are drawn without compiling."""
        raise NotImplementedError


def root_key(key: Any) -> Any:
    """Two uint32 words from an int or any kind of JAX key. An int keeps 64 bits without x64."""
    if isinstance(key, np.ndarray | jax.Array) and jax.dtypes.issubdtype(
        key.dtype, jax.dtypes.prng_key
    ):
        key = _two_or_four_words(jax.random.key_data(key)) if key.ndim == 0 else None
    elif getattr(key, "shape", None) == (1,) and key.dtype == np.uint32:
        key = _two_or_four_words(key)
    shape, kind = getattr(key, "shape", None), np.dtype(getattr(key, "dtype", object)).kind
    if shape == () and kind in "iu":
        if arrays.is_traced(key):
            wide = key.dtype.itemsize == 8
            return jnp.stack([key >> 32 if wide else key >> 31 >> 1, key]).astype(np.uint32)
        key = int(key)
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key must fit in 64 bits, got {key}.")
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if shape not in ((2,), (4,)) or key.dtype != np.uint32:
        raise TypeError("key must be an int or one JAX key; use jax.vmap for an array of keys.")
    xp, key = (jnp, key) if arrays.is_traced(key) else (np, np.asarray(key))
    return key if shape == (2,) else xp.concatenate(threefry(key[:2, None], key[2:, None]))


def _two_or_four_words(words: Any) -> Any:
    xp = arrays.numpy_for(words)
    return xp.pad(words, (len(words) % 2, 0))


def open_uniform(high: Array, low: Array) -> Array:
    """Midpoints of 2**52 equal cells of (0, 1) in float64, or of 2**23 in float32."""
    dtype = arrays.real()
    if dtype == np.float32:
        return ((high >> 9).astype(np.int32).astype(dtype) + 0.5) * 2.0**-23
    return high.astype(dtype) * 2.0**-32 + ((low >> 12).astype(dtype) + 0.5) * 2.0**-52
