"""Keeping BLAS to one thread, since its idle threads spin on cores that have other work."""

import functools
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread() -> Any:
    """A context manager."""
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> ThreadpoolController:
    # XLA calls SciPy's LAPACK, which is found only once it has been loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")
