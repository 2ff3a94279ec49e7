from .traced import Traced, functions_in, shape_of

__all__ = ["Traced", "functions_in", "shape_of"]
