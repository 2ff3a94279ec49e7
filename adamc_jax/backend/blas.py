"""Keeping BLAS to one thread, since its idle threads spin on cores that have other work."""

import contextlib
import functools
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread(wanted: bool = True) -> Any:
    """A context manager. It acts on the whole process."""
    return _libraries().limit(limits=1) if wanted else contextlib.nullcontext()


@functools.cache
def _libraries() -> ThreadpoolController:
    # XLA calls SciPy's LAPACK, which is found only once it has been loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas")
