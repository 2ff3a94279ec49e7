"""What can be sampled."""

from .discrete import Bernoulli, Categorical, Poisson
from .gaussian import DiagonalGaussian, Gaussian, GaussianMean
from .mixture import Mixture
from .piecewise import PiecewiseLogLinear
from .positive import Beta, Exponential, Gamma
from .product import Product

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "DiagonalGaussian",
    "Exponential",
    "Gamma",
    "Gaussian",
    "GaussianMean",
    "Mixture",
    "PiecewiseLogLinear",
    "Poisson",
    "Product",
]
