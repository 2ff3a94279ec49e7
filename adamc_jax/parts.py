"""The base of families, methods, constraints and the engine's other parts."""

import copy
import hashlib
from typing import Any, ClassVar, Self

import jax
import numpy as np


class Part:
    """A pytree whose attributes named in `traced` are its children.

    Those can change without a new compilation. The other attributes shape the program, and must
    be hashable.
    """

    traced: ClassVar[tuple[str, ...]] = ()
    incidental: ClassVar[tuple[str, ...]] = ()
    """Attributes that differ between processes, and are left out of a fingerprint."""
    derived: ClassVar[tuple[str, ...]] = ()
    """Attributes that another version of JAX may make differently from the same code."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        static = sorted(item for item in vars(self).items() if item[0] not in self.traced)
        return [getattr(self, name) for name in self.traced], tuple(static)

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], children: Any) -> Self:
        part = object.__new__(cls)
        vars(part).update(static, **dict(zip(cls.traced, children, strict=True)))
        return part

    def _with(self, **changes: Any) -> Self:
        part = copy.copy(self)
        vars(part).update(changes)
        return part

    def _lasting(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in self.incidental}

    def _essence(self) -> dict[str, Any]:
        """What tells it from others, in numbers that any machine gets to within rounding."""
        return self._lasting()

    def __repr__(self) -> str:
        shown = [f"{name}={value}" for name, value in vars(self).items() if _is_plain(value)]
        return f"{type(self).__name__}({', '.join(shown)})"


class Aside:
    """An attribute that no program reads, so that any one equals any other."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Aside)

    def __hash__(self) -> int:
        return 0


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | float | str) or getattr(value, "shape", None) == ()


def array_digest(array: Any) -> str:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def fingerprint(value: Any) -> str:
    """A digest of parts and arrays that is the same in every process on one machine."""
    if isinstance(value, Part):
        text = type(value).__name__ + fingerprint(value._lasting())
    elif isinstance(value, dict):
        text = "".join(f"{name}:{fingerprint(value[name])}" for name in sorted(value))
    elif isinstance(value, list | tuple):
        text = ",".join(map(fingerprint, value))
    elif hasattr(value, "dtype"):
        text = array_digest(value)
    else:
        text = getattr(value, "__qualname__", None) or repr(value)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
