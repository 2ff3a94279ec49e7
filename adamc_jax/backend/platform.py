"""What differs between a CPU and an accelerator: block sizes, threads, options and memory."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np

from ..arrays import power_below

CACHED_NUMBERS = 9000
"""Numbers in one step's points that a CPU core keeps in cache, with their temporaries."""
WIDEST_BLOCK = 64
SIMD_WIDTH = 8

_OPTIONS: dict[str, Any] = {
    # XLA uses half of an AVX-512 register unless it is told otherwise.
    "xla_cpu_prefer_vector_width": 512,
    # These two hand small sums and products to other threads, which are busy with other chains.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# XLA would split a large kernel among threads. Inside a loop it then runs four times slower.
_ON_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_WIDE = {
    # The second would make one kernel of the whole loop, which takes half as long again to compile.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting",
    "xla_backend_optimization_level": 1,
}
_QUICK_TO_COMPILE = {
    # One kernel for each sum, in place of three.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
    # JAX 0.10 still has the older kernel generator, which takes half as long.
    "xla_cpu_use_fusion_emitters": False,
}


Use = Literal["loop", "wide", "cheap", "often", "once"]
"""A "wide" loop has so many points in each kernel that it gains little from being optimised. A
"cheap" function of the user's takes longer to compile than all its calls do."""
_FOR_USE: dict[Use, dict[str, Any]] = {
    "loop": _ON_ONE_THREAD,
    "wide": _WIDE,
    "cheap": _ON_ONE_THREAD | {"xla_backend_optimization_level": 1},
    "often": {},
    "once": _QUICK_TO_COMPILE,
}
_meshed: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("meshed", default=None)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """The caller's mesh says which devices to use, but its axes mean nothing to our programs."""
    try:
        mesh = None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()
    except ValueError:  # Inside a transformation, the caller's program does the placing.
        mesh = None
    if mesh is None or mesh.empty:
        yield
        return
    token = _meshed.set(list(mesh.devices.flat))
    try:
        with jax.set_mesh(None), jax.default_device(device()):
            yield
    finally:
        _meshed.reset(token)


def devices() -> list[Any]:
    """Those of the caller's mesh, or the default device if one is set, or else all of them."""
    chosen = jax.config.jax_default_device
    found = _meshed.get() or ([chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen))
    return sorted(found, key=lambda each: (each.process_index, each.id))


def device() -> Any:
    """The first of them on this host."""
    for each in devices():
        if each.process_index == each.client.process_index():
            return each
    raise ValueError(
        "This host has none of the chosen devices: take them from jax.local_devices()."
    )


def on_cpu() -> bool:
    return device().platform == "cpu"


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def block_width(chains: int, batch: int, numbers_per_step: int, spread: int) -> int:
    """How many chains to advance side by side, when `spread` devices share them.

    On a CPU this ignores the number of cores and devices, so that results do too, bit for bit.
    """
    if on_cpu():
        widest = min(CACHED_NUMBERS // numbers_per_step, WIDEST_BLOCK, max(chains // 8, 1))
        if batch >= 4 * SIMD_WIDTH and widest < 2 * SIMD_WIDTH:
            return 1
        widest = max(widest // SIMD_WIDTH, 2) * SIMD_WIDTH
    else:
        share = -(-chains // spread)
        widest = -(-share // -(-share // max(step_numbers() // numbers_per_step, 1)))
    width = -(-chains // -(-chains // widest))
    return width if width == chains else min(-(-width // SIMD_WIDTH) * SIMD_WIDTH, widest)


def stretch_length(numbers_per_step: int) -> int:
    """How many steps' noise to draw at once. An accelerator runs whole stretches, so short ones."""
    room, longest = (4 * CACHED_NUMBERS, 1024) if on_cpu() else (step_numbers() // 4, 64)
    return power_below(min(room // numbers_per_step, longest))


def calls_side_by_side(numbers: int) -> int:
    """How many runs to take at once under `vmap`, if each holds so many numbers."""
    return power_below((WIDEST_BLOCK * CACHED_NUMBERS if on_cpu() else step_numbers()) / numbers)


@functools.cache
def _accepts(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(np.int32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """An option that this XLA does not know is left out."""
    try:
        return lowered.compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        if len(known := dict(filter(_accepts, options.items()))) == len(options):
            raise
        return lowered.compile(known)


def compiler_options(use: Use) -> dict[str, Any]:
    """For our own programs only."""
    return _OPTIONS | _FOR_USE[use] if on_cpu() else {}


def step_bytes() -> int:
    """What the user's function may take in one step. On a CPU it is the same on every machine."""
    limit = None if on_cpu() else device_memory()
    return 2**28 if limit is None else limit // 4


def step_numbers() -> int:
    """How many numbers a step's points may hold on an accelerator. Each has several temporaries."""
    return min(2**26, step_bytes() // 64)


def device_memory() -> int | None:
    """The bytes of one device, if that can be told."""
    return (device().memory_stats() or {}).get("bytes_limit")
