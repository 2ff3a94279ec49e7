"""What the search needs of any proposal. `warped.py` and `products.py` have the forms it takes."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ..families.warped_mixture import effective_log_density
from .weighted import Floats, log_normal, log_sum

EVENING = 0.25
"""The power of their masses by which parts share a guide's points, so light ones are measured."""


class Defence(NamedTuple):
    """The component N(0, spread² I), which bounds the weights."""

    share: float = 0.0
    spread: float = 1.0
    handover: float = 0.0
    radius: float = math.inf


NO_DEFENCE = Defence()


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A mixture."""

    shares: Floats
    """They sum to one, leaving the defence aside."""
    defence: Defence = dataclasses.field(default=NO_DEFENCE, kw_only=True)

    @property
    def dim(self) -> int:
        raise NotImplementedError

    def component_logs(self, z: Floats) -> Floats:
        """log (share * density) of each component at each column."""
        raise NotImplementedError

    def place(self, picked: Floats, uniform: Floats) -> Floats:
        """Each column of `uniform` as a draw from the component picked for it."""
        raise NotImplementedError

    def redrawn(self, z: Floats, picked: Floats, fresh: Floats, uniform: Floats) -> Floats:
        """z, with the `fresh` ones of its component's independent coordinates drawn again."""
        return np.where(fresh, self.place(picked, uniform), z)

    def widened(self) -> Self:
        """With components that reach further."""
        raise NotImplementedError

    def wider(self) -> Self:
        """Light components get more than their share too."""
        shares = self.shares**EVENING
        return dataclasses.replace(self.widened(), shares=shares / shares.sum())

    def log_density(self, z: Floats) -> Floats:
        """Of the adapted part alone."""
        return log_sum(self.component_logs(z))

    def defended_log_density(self, z: Floats) -> Floats:
        return np.logaddexp(*self._parts(z))

    def _parts(self, z: Floats) -> tuple[Floats, Floats]:
        share, spread = self.defence[:2]
        return math.log1p(-share) + self.log_density(z), np.log(share) + log_normal(z, spread)

    def draw(self, uniform: Floats) -> tuple[Floats, Floats]:
        """A point for each column of dim + 1 uniforms, and whether the defence drew it."""
        count = len(self.shares)
        picker, uniform = (uniform[-1], uniform[:-1]) if count == 1 else (uniform[0], uniform[1:])
        picked = np.searchsorted(np.cumsum(self.shares) * (1 - self.defence.share), picker, "right")
        z, defends = self.place(np.minimum(picked, count - 1), uniform), picked == count
        z[:, defends] = self.defence.spread * ndtri(uniform[:, defends])
        return z, defends

    def effective_log_density(self, z: Floats, defends: Floats) -> Floats:
        """What the estimate will divide by."""
        return effective_log_density(*self._parts(z), defends, self.defence.handover, np)
