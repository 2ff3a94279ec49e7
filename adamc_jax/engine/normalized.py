"""An integrand under a density that is known only up to a constant."""

import jax.numpy as jnp

from ..arrays import Tree
from .integrand import Evaluation, Integrand


class Normalized(Integrand):
    """Its last output is one, whose mean is that constant. `results/ratios.py` divides by it."""

    is_normalized = True

    @property
    def outputs(self) -> int:
        return self.layout.size + 1

    @property
    def followed(self) -> int:
        return self.outputs

    def at(self, x: Tree) -> Evaluation:
        seen = super().at(x)
        value, log_value = jnp.append(seen.value, 1), jnp.append(seen.log_value, 0)
        return seen._replace(value=value, log_value=log_value)
