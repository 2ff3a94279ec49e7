"""Base draws, independent or quasi-random, that a family turns into points."""

from .base import Draws, Needs, Noise, root_key
from .independent import Independent, single_batch
from .sobol import Sobol

__all__ = ["Draws", "Independent", "Needs", "Noise", "Sobol", "root_key", "single_batch"]
