"""JAX's settings under which the library's own code is written, whatever the caller's are."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from .platform import without_mesh

P = ParamSpec("P")
T = TypeVar("T")


def with_usual_settings(function: Callable[P, T]) -> Callable[P, T]:
    """With jit disabled, a loop over a traced number of steps could not even be traced."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.disable_jit(False), jax.numpy_dtype_promotion("standard"), without_mesh():
            return function(*args, **kwargs)

    return call
