"""Where an Asian step's time goes, on one core: each part in a loop of its own.

python -m benchmarks.breakdown
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import adamc_jax as am
from adamc_jax.backend import platform
from adamc_jax.backend.lanes import vectorize
from adamc_jax.noise import Independent, independent
from adamc_jax.noise.threefry import threefry

from .common import header, row, set_up, side_by_side

WIDTH, STEPS = 128, 4096
ASIAN = am.problems.asian()
KEY = tuple(np.random.default_rng(0).integers(0, 2**32, (2, WIDTH), np.uint32))
POINTS = np.random.default_rng(0).normal(size=(64, WIDTH))


def bits(step):
    index = np.arange(32, dtype=np.uint32)[:, None]
    return independent._packed(*threefry((KEY[0][None], KEY[1][None]), (step, index)))


def normals(step):
    return Independent().draw(ASIAN.family.needs, KEY, step[None], 1).normal


def function(step):
    return vectorize(ASIAN.phi, POINTS + 1e-9 * step.astype(float))


def looped(part):
    def loop(steps):
        blank = jnp.zeros_like(part(jnp.uint32(0)))
        return lax.fori_loop(np.uint32(0), steps, lambda step, _: part(step), blank)

    lowered = jax.jit(loop).lower(np.uint32(STEPS))
    compiled = platform.compiled(lowered, platform.compiler_options("loop"))
    return lambda: compiled(np.uint32(STEPS))


if __name__ == "__main__":
    set_up()
    # One block of chains runs on one thread.
    platform.block_width = lambda *_: WIDTH
    whole = lambda: ASIAN.run(key=0, chains=WIDTH, steps=STEPS, method=ASIAN.paper_method)
    timed = side_by_side(looped(bits), looped(normals), looped(function), whole)
    raw, normal, phi, total = (1e9 * warm / (WIDTH * STEPS) for _, warm in timed)
    header("Part", "ns a sample", "Share")
    for name, cost in [
        ("Random bits", raw),
        ("Bits to normals", normal - raw),
        ("The user's function", phi),
        ("Densities, update and sums", total - normal - phi),
        ("All", total),
    ]:
        row(name, f"{cost:.0f}", f"{cost / total:.0%}")
