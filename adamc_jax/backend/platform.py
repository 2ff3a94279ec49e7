"""What differs between a CPU and an accelerator: block sizes, threads, options and memory."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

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
_QUICK_TO_COMPILE = {
    # One kernel for each sum, in place of three.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
    # JAX 0.10 still has the older kernel generator, which takes half as long.
    "xla_cpu_use_fusion_emitters": False,
}


def device() -> Any:
    """The device that JAX would use."""
    chosen = jax.config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return device().platform == "cpu"


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def block_width(chains: int, batch: int, numbers_per_step: int) -> int:
    """How many chains to advance side by side.

    On a CPU this ignores the number of cores and devices, so that results do too, bit for bit.
    """
    if on_cpu():
        widest = min(CACHED_NUMBERS // numbers_per_step, WIDEST_BLOCK, max(chains // 8, 1))
        if batch >= 4 * SIMD_WIDTH and widest < 2 * SIMD_WIDTH:
            return 1
        widest = max(widest // SIMD_WIDTH, 2) * SIMD_WIDTH
    else:
        widest = max(min(2**26 // numbers_per_step, -(-chains // jax.device_count())), 1)
    width = -(-chains // -(-chains // widest))
    return width if width == chains else min(-(-width // SIMD_WIDTH) * SIMD_WIDTH, widest)


def stretch_length(numbers_per_step: int) -> int:
    """How many steps' noise to draw at once."""
    room = 4 * CACHED_NUMBERS if on_cpu() else 2**24
    return 2 ** int(math.log2(min(max(room // numbers_per_step, 1), 1024)))


@functools.cache
def _accepts(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(np.int32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiler_options(hot: bool) -> dict[str, Any]:
    """Options for our own programs only. One that this XLA does not know is left out."""
    wanted = _OPTIONS if hot else _OPTIONS | _QUICK_TO_COMPILE
    if not on_cpu():
        return {}
    return wanted if _accepts(*wanted.items()) else dict(filter(_accepts, wanted.items()))


def memory() -> int | None:
    """The bytes that a run may use on this host and its devices, if that can be told."""
    limits = []
    if limit := (device().memory_stats() or {}).get("bytes_limit"):
        limits.append(limit * jax.device_count())
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits, default=None)
