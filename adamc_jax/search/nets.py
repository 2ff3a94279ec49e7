"""Scrambled Sobol points on the host, of the kind that the engine will draw."""

import numpy as np
from scipy.special import ndtri

from ..noise import sobol
from .weighted import Floats


def sobol_uniforms(dim: int, count: int, rng: np.random.Generator) -> Floats:
    seeds = rng.integers(2**32, size=(4, dim, 1), dtype=np.uint32)
    return (sobol.scramble(sobol.first_points(dim, count), *seeds)[0] + 0.5) * 2.0**-32


def sobol_normals(dim: int, count: int, rng: np.random.Generator) -> Floats:
    return ndtri(sobol_uniforms(dim, count, rng))
