"""Many problems in one run. Each has a row of arguments, and chains of its own."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..parts import Part


class Row(NamedTuple):
    """What differs between the problems, on the leading axis if there are several."""

    args: list[Any]
    """The numbers of the function's last arguments."""
    notes: Any
    """Those of which the integrand is to be `informed`."""


class Rows(Part):
    """Problem i has the `chains` chains from number i * `chains`."""

    traced = ("table", "is_running")

    def __init__(self, table: Row, is_running: Any, chains: int) -> None:
        self.table, self.is_running, self.chains = table, is_running, chains

    def of(self, chain: Any) -> tuple[Row, Any]:
        """For each of these chains, its row and whether that is to take steps."""
        index = chain // np.uint32(self.chains)
        return jax.tree.map(
            lambda leaf: jax.numpy.take(leaf, index, 0, mode="clip"), (self.table, self.is_running)
        )
