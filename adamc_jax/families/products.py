"""A mixture of up to hundreds of components, each of which treats every input alone.

A component is either a normal with its own means and scales, or stepped: each input falls between
two edges with a chance of its own, and is nominal between them. Either way its log ratio to the
nominal density is linear in a few features of the point, so a block of components is one product.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from .. import arrays
from ..arrays import matmul
from ..backend.fusion import branch

BLOCK = 64
"""Components in one product. A stepped mixture has at most one block."""


class Stairs(NamedTuple):
    """There are `edges` + 1 bins. The tables are (bins, BLOCK, dim)."""

    edges: Any
    bins: Any
    """(bins, 5): a bin's ends, the nominal tails beyond them, and -1 if those are upper tails."""
    ends: Any
    """The chance of falling in a bin or below it."""
    jumps: Any
    """The rise of the log ratio into a bin."""


class Products(NamedTuple):
    """Components are on the leading axis, and the first `count` are in use."""

    count: Any
    ends: Any
    """The running sum of the shares, and 2 in unused rows."""
    log_constants: Any
    """log (share * ratio), with all the features at zero."""
    scaled: Any
    """Whether any scale differs from one."""
    linear: Any
    quadratic: Any
    """The coefficients of z and z², which fix the means and the scales. Many rows are held in
    single precision, which is twice as fast. Its rounding is far below their error."""
    stairs: Stairs | None


def unused(dim: int, components: int, bins: int, dtype: Any) -> Products:
    """In arrays that can be written to."""
    tables = np.zeros((2, bins, BLOCK, dim), dtype)
    coefficients = np.zeros((2, components, dim), np.float32 if components > BLOCK else dtype)
    return Products(
        count=np.zeros((), np.int32),
        ends=np.full(components, 2, dtype),
        log_constants=np.full(components, -np.inf, dtype),
        scaled=np.zeros((), bool),
        linear=coefficients[0],
        quadratic=coefficients[1],
        stairs=Stairs(np.zeros((), np.int32), np.zeros((bins, 5), dtype), *tables)
        if bins
        else None,
    )


def pick(table: Products, picker: Array) -> Array:
    """Each uniform's component, or `count` for the defence."""
    return jnp.sum(table.ends[None] <= picker[:, None], 1, dtype=np.int32)


def place(table: Products, row: Array, uniform: Array, normal: Array) -> Array:
    """Columns from the components `row`, given uniforms and their normal quantiles."""

    def tilted() -> Array:
        linear, quadratic = (_rows(x, row).astype(normal.dtype) for x in table[4:6])
        scale = lax.rsqrt(1 - 2 * quadratic)
        return scale * (scale * linear + normal)

    if (stairs := table.stairs) is None:
        return tilted()
    return branch(stairs.edges > 0, lambda: _stepped(stairs, row, uniform), tilted)


def _rows(table: Array, row: Array) -> Array:
    return table.at[row].get(mode="clip").T


def _stepped(stairs: Stairs, row: Array, uniform: Array) -> Array:
    def pass_edge(edge: Array, carry: Any) -> Any:
        index, low, high = carry
        end = _rows(arrays.row(stairs.ends, edge), row)
        past = uniform > end
        return (
            index + past,
            jnp.where(past, end, low),
            jnp.where(past, high, jnp.minimum(high, end)),
        )

    start = jnp.zeros(uniform.shape, np.int32), jnp.zeros_like(uniform), jnp.ones_like(uniform)
    index, low, high = lax.fori_loop(0, stairs.edges, pass_edge, start)
    least = jnp.finfo(uniform.dtype).eps
    fraction = jnp.clip((uniform - low) / (high - low), least, 1 - least)
    left, right, first, last, sign = (column.at[index].get(mode="clip") for column in stairs.bins.T)
    # Rounding must not carry a point into a bin with another density.
    return jnp.clip(sign * ndtri(first + (last - first) * fraction), left, right)


def log_ratio(table: Products, z: Array) -> Array:
    """Of the mixture's density to the nominal one."""
    rounded = z.astype(table.linear.dtype)

    def add_block(block: Array, total: Array) -> Array:
        logs, linear, quadratic = (
            lax.dynamic_slice_in_dim(part, block * BLOCK, BLOCK, allow_negative_indices=False)
            for part in (table.log_constants, table.linear, table.quadratic)
        )
        logs = logs[:, None] + matmul(linear, rounded)
        logs = branch(table.scaled, lambda: logs + matmul(quadratic, rounded**2), lambda: logs)
        if (stairs := table.stairs) is not None:

            def add_jump(edge: Array, logs: Array) -> Array:
                past = z > arrays.row(stairs.bins, edge)[1]
                return logs + matmul(arrays.row(stairs.jumps, edge + 1), past.astype(z.dtype))

            logs = lax.fori_loop(0, stairs.edges, add_jump, logs)
        peak = logs.max(0)
        return jnp.logaddexp(total, peak + jnp.log(jnp.exp(logs - peak[None]).sum(0)))

    nothing = jnp.full(z.shape[1], -jnp.inf, z.dtype)
    return lax.fori_loop(0, (table.count + BLOCK - 1) // BLOCK, add_block, nothing)
