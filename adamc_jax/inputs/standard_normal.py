"""Independent standard normal inputs."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .. import checks
from ..families.gaussian import standard_log_density


class StandardNormal:
    """N(0, I) in `dim` dimensions. A point has shape (dim,)."""

    def __init__(self, dim: int) -> None:
        self.dim = checks.count("dim", dim, high=2**24)

    def log_density(self, x: Any) -> Array:
        """The log density at one point, as `am.run` takes it."""
        if jnp.size(x) != self.dim:
            raise ValueError(f"{self} takes points of shape ({self.dim},), not {jnp.shape(x)}.")
        return standard_log_density(jnp.asarray(x))

    def __repr__(self) -> str:
        return f"StandardNormal({self.dim})"
