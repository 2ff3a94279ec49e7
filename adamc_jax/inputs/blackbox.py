"""NumPy functions and compiled simulators, called in batches from inside the loop."""

import functools
import threading
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import arrays, checks
from ..errors import NonFiniteError
from ..parts import fingerprint
from ..tracing import Traced

# Simulators are seldom safe to call from two threads.
_ONE_AT_A_TIME = threading.RLock()


def blackbox(fn: Callable[..., Any], *, shape: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Wrap a NumPy function of a batch, (n, dim) -> (n,), for use wherever a function is taken.

    Scalar points arrive with shape (n,). `args` arrive as NumPy arrays. `shape` is the shape of
    one point's output. An exception in `fn` reaches the caller as it was raised.
    """
    checks.function("fn", fn)
    shape = tuple(checks.count("shape", length) for length in np.ravel(shape))
    callbacks: dict[Any, _Callback] = {}

    def one_point(x: Any, *args: Any) -> Any:
        if not hasattr(x, "ndim"):
            raise TypeError("A black box takes points that are arrays, not tuples of them.")
        leaves, structure = jax.tree.flatten(args)
        kind = (x.ndim, structure, tuple(map(np.ndim, leaves)), arrays.real())
        callback = callbacks.setdefault(kind, _Callback(fn, shape, *kind))
        callback.digest, callback.failure = _digest(fn), None
        returned = jax.ShapeDtypeStruct(shape, arrays.real())
        return jax.pure_callback(callback, returned, x, *leaves, vmap_method="expand_dims")

    return functools.wraps(fn, updated=())(one_point)


class _Callback:
    digest = ""
    failure: BaseException | None = None

    def __init__(
        self, fn: Any, shape: tuple[int, ...], rank: int, structure: Any, ranks: Any, dtype: Any
    ) -> None:
        self.fn, self.shape, self.rank, self.dtype = fn, shape, rank, dtype
        self.structure, self.ranks = structure, ranks

    def __call__(self, x: Any, *leaves: Any) -> np.ndarray:
        depth = x.ndim - self.rank
        groups = np.broadcast_shapes((1,) * depth, *(np.shape(leaf)[:depth] for leaf in leaves))
        x = np.broadcast_to(x, np.broadcast_shapes(groups, x.shape[:depth]) + x.shape[depth:])
        values = np.full(x.shape[:depth] + self.shape, np.nan, self.dtype)
        with _ONE_AT_A_TIME:
            # Under the caller's own vmap, each value of args has its own batch of points.
            for group in np.ndindex(groups):
                where = tuple(
                    i if n > 1 else slice(None) for i, n in zip(group, groups, strict=True)
                )
                args = [np.broadcast_to(a, groups + a.shape[depth:])[group] for a in leaves]
                try:
                    if self.failure is None:
                        points = np.array(x[where], float).reshape(-1, *x.shape[depth:])
                        values[where] = self._call(points, args).reshape(values[where].shape)
                except BaseException as error:  # XLA would turn it into text; the driver raises it.
                    self.failure = error
        return values

    def _call(self, points: np.ndarray, args: list[Any]) -> np.ndarray:
        values = np.asarray(self.fn(points.copy(), *self.structure.unflatten(args)))
        wanted = (len(points), *self.shape)
        if values.shape not in (wanted, (*wanted, 1)) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The black box took points of shape {points.shape} and must return real numbers "
                f"of shape {wanted}, but gave {values.dtype} {values.shape}. For several outputs, "
                "pass shape= to am.blackbox."
            )
        if len(bad := np.argwhere(np.isnan(values))):
            point = points[bad[0][0]]
            raise NonFiniteError(f"The black box returned NaN at the point {point}.", point)
        return values


def raise_pending(function: Traced) -> None:
    """Raise what a black box inside `function` raised, if it did."""
    for wrapper in function.program.callbacks:
        callback = getattr(wrapper, "callback_func", None)
        if isinstance(callback, _Callback) and callback.failure is not None:
            failure, callback.failure = callback.failure, None
            raise failure


def _digest(fn: Any) -> str:
    """What can be seen of a black box: its name, its code, and the floats that it names."""
    if isinstance(fn, functools.partial):
        return _digest(fn.func) + fingerprint(_floats([*fn.args, *fn.keywords.values()]))
    code = getattr(fn, "__code__", None)
    if not isinstance(code, types.CodeType):
        return fingerprint(getattr(fn, "__qualname__", type(fn).__qualname__))
    named = [fn.__globals__.get(name) for name in code.co_names]
    enclosed = [cell.cell_contents for cell in fn.__closure__ or ()]
    constants = [c for c in code.co_consts if isinstance(c, int | float)]
    numbers = _floats([*named, *enclosed, *(fn.__defaults__ or ())])
    return fingerprint([code.co_code.hex(), code.co_names, constants, numbers])


def _floats(values: list[Any]) -> list[Any]:
    # Integers are left out, because a simulator's counters change from call to call.
    return [
        v for v in values if isinstance(v, float | np.ndarray) and np.asarray(v).dtype.kind == "f"
    ]
