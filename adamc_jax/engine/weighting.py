"""Each step's weight in the average. It depends on the step's number alone, so there is no bias."""

import jax.numpy as jnp
from jax import Array

from .. import arrays, checks
from ..parts import Part


class Weighting(Part):
    traced = ("warmup", "rise")

    def __init__(self, kind: str = "uniform", warmup: int = 0, batch: int = 1) -> None:
        self.kind = checks.choice("weights", kind, ("uniform", "sqrt", "ramp"))
        self.warmup = arrays.as_real(warmup)
        self.rise = arrays.as_real(max(2, 128 / batch) if kind == "ramp" else 0)

    def __call__(self, number: Array) -> Array:
        k = jnp.maximum(number - self.warmup, 0)
        if self.kind == "ramp":
            # Tends to uniform, so unlike sqrt(k) it costs nothing in a long run.
            return (k / (k + self.rise)) ** 4
        return jnp.sqrt(k) if self.kind == "sqrt" else (k > 0).astype(k.dtype)
