"""Ways to stop XLA from computing one value many times.

XLA's CPU backend copies cheap-looking arithmetic into every kernel that uses its result, and
drops `optimization_barrier` before it does so. It never fuses across a conditional.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import platform


def once(compute: Callable[[], Any], opaque: Array) -> Any:
    """`compute()`, stored in memory. `opaque` is any uint32 that is known only at run time."""
    if not platform.on_cpu():
        # On a GPU a conditional waits for the host.
        return lax.optimization_barrier(compute())
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    run = jax.extend.core.jaxpr_as_fun(program)
    always = opaque + np.uint32(1) != opaque
    leaves = lax.cond(
        always, run, lambda: [jnp.zeros(s.shape, s.dtype) for s in jax.tree.leaves(shapes)]
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def stored(x: Array) -> Array:
    """`x`, computed only once. XLA does not copy a division, and this one changes nothing."""
    return x / jnp.where(x != x, 2, 1).astype(x.dtype) if platform.on_cpu() else x


def branch(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`, which leaves no conditional in the program if the condition is a constant."""
    if isinstance(condition, bool | np.bool_):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)
