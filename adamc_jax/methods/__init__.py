"""How theta moves."""

from .base import Fixed, Method
from .natural_gradient import NaturalGradient
from .optax_method import Optax
from .projected_sgd import ProjectedSGD

__all__ = ["Fixed", "Method", "NaturalGradient", "Optax", "ProjectedSGD"]
