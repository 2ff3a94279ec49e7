"""The shared part of families whose point is a scalar, or `dim` independent entries."""

import numpy as np

from .. import arrays, checks
from ..arrays import Tree
from . import fisher
from .exponential_family import ExponentialBase


class Entrywise(ExponentialBase):
    covers_space = False

    def __init__(self, dim: int | None = None) -> None:
        self.shape = () if dim is None else (checks.count("dim", dim, high=2**24),)

    @property
    def entries(self) -> int:
        return int(np.prod(self.shape))

    def filled(self, value: float) -> np.ndarray:
        return np.full(self.shape, value, arrays.real())

    def natural(self, theta: Tree, gradient: Tree) -> Tree:
        return fisher.solve_by_entry(self.mean_statistic, theta, gradient)
