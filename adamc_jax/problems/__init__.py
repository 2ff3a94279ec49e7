"""The two examples of Ryu and Boyd's paper, with their known answers."""

from .paper import asian, quadrilateral
from .problem import Problem

__all__ = ["Problem", "asian", "quadrilateral"]
