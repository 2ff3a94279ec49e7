"""Telling that two runs are of one problem, though another machine or JAX has changed its bits.

A fingerprint settles that if it is equal. Otherwise sketches are compared. A sketch holds a digest
of all that must be exact, and two random projections of the logs of each array of floats.
"""

import json
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .backend import internals
from .parts import Part, array_digest, fingerprint
from .version import __version__

FUNCTION = "function or args"
TOLERANCE = 1e-12
"""Relative, for each number. In float32 it is four roundings."""


class Identity(NamedTuple):
    digests: Mapping[str, str]
    sketches: str
    """JSON. Files of version 1 have none."""


def sketches_of(values: Mapping[str, Any], earlier: str = "{}") -> str:
    python, plain = "{}.{}".format(*sys.version_info), ", plain" * (not internals.are_used())
    versions = f"JAX {jax.__version__}, Python {python}, adamc_jax {__version__}{plain}"
    sketches = {name: _sketch(x) for name, x in values.items()}
    return json.dumps({"versions": versions} | json.loads(earlier) | sketches)


def differences(new: Identity, old: Identity) -> dict[str, bool]:
    """The entries of `new` that changed, and for each whether an upgrade alone could explain it."""
    changed = [name for name, digest in new.digests.items() if digest != old.digests.get(name)]
    if not (changed and new.sketches and old.sketches):
        return dict.fromkeys(changed, False)
    ours, theirs, found = json.loads(new.sketches), json.loads(old.sketches), {}
    for name in changed:
        if name not in ours or name not in theirs or not _agree(ours[name][0], theirs[name][0]):
            found[name] = False
        elif not _agree(derived := ours[name][1], earlier := theirs[name][1]):
            found[name] = ours["versions"] != theirs["versions"] and derived[0] != earlier[0]
    return found


def _agree(first: list[Any], second: list[Any]) -> bool:
    return first[0] == second[0] and bool(np.all(np.abs(np.subtract(first[1], second[1])) <= 1))


def _sketch(value: Any) -> list[Any]:
    """A digest and projections for what the user gave, and the same for what JAX made of it."""
    words: tuple[list[str], ...] = [], []
    sums: tuple[list[float], ...] = [], []

    def visit(node: Any, derived: bool) -> None:
        if isinstance(node, Part):
            words[derived].append(type(node).__name__)
            for name, item in sorted(node._essence().items()):
                visit(item, derived or name in node.derived)
        elif isinstance(node, dict | list | tuple):
            words[derived].append(str(len(node)))
            for item in sorted(node.items()) if isinstance(node, dict) else node:
                visit(item, derived)
        elif getattr(getattr(node, "dtype", None), "kind", "") in ("f", "c"):
            pattern, projections = _projected(np.asarray(node))
            words[derived].append(pattern)
            sums[derived].extend(projections)
        else:
            words[derived].append(fingerprint(node))

    visit(value, False)
    return [[fingerprint(" ".join(each)), more] for each, more in zip(words, sums, strict=True)]


def _projected(array: np.ndarray) -> tuple[str, list[float]]:
    """Its signs, zeros and infinities, and the projections in units of their tolerance."""
    flat = np.ravel(array).view(array.real.dtype)
    ordinary = np.isfinite(flat) & (flat != 0)
    signs = np.sign(np.nan_to_num(flat)).astype(np.int8) * (2 - ordinary.astype(np.int8))
    logs = np.log(np.abs(np.where(ordinary, flat, 1)), dtype=float)
    # NumPy promises that a generator's raw bits will never change.
    weights = np.random.PCG64(0).random_raw(flat.size).view(np.int32).reshape(2, -1)
    unit = 2.0**31 * max(TOLERANCE, 4 * float(np.finfo(flat.dtype).eps)) * max(flat.size, 1) ** 0.5
    pattern = f"{array.dtype}{array.shape}{array_digest(signs)}"
    return pattern, [float((row * logs).sum() / unit) for row in weights]
