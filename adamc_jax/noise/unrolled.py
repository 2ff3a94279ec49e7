"""A user's `jax.random` calls, with the same values, through code that a CPU vectorises."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..backend import floats, jaxprs, platform
from .threefry import Words, threefry


def call_unrolled(sampler: Callable[..., Any], *args: Any) -> Any:
    """`sampler(*args)`, which must not be differentiated. Its loops and branches are left alone."""
    if not (platform.on_cpu() and jax.config.jax_threefry_partitionable):
        return sampler(*args)
    program, returned = jax.make_jaxpr(sampler, return_shape=True)(*args)
    outputs = jaxprs.replay(program, jax.tree.leaves(args), _apply)
    return jax.tree.unflatten(jax.tree.structure(returned), outputs)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return jaxprs.replay(params["jaxpr"], operands, _apply)
    if name == "erf_inv" and equation.outvars[0].aval.dtype == np.float64:
        return [floats.erf_inv(*operands)]
    if name in ("random_bits", "random_split") and _is_usual(operands[0], params):
        high, low = _blocks(operands[0], params["shape"])
        if name == "random_split":
            return [jax.random.wrap_key_data(jnp.stack([high, low], -1), impl="threefry2x32")]
        if params["bit_width"] == 64:
            return [high.astype(np.uint64) << 32 | low.astype(np.uint64)]
        return [(high ^ low).astype(equation.outvars[0].aval.dtype)]
    return jaxprs.bind(equation, *operands)


def _is_usual(key: Any, params: dict[str, Any]) -> bool:
    plain = key.ndim == 0 and params.get("num_streams", 1) == 1
    return plain and str(jax.random.key_impl(key)) == "threefry2x32"


def _blocks(key: Any, shape: tuple[int, ...]) -> Words:
    """JAX counts the entries in order."""
    words, counter = jax.random.key_data(key), lax.iota(np.uint32, math.prod(shape))
    return threefry((words[0], words[1]), (np.uint32(0), counter.reshape(shape)))
