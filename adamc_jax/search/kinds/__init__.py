"""The kinds of proposal that compete, one to a file."""

from .base import Ground, Kind
from .mixture import Mixture
from .nominal import Nominal
from .product import Product
from .regional import Regional
from .rotated import Rotated
from .shifted import Shifted
from .stepped import Stepped
from .tilted import Tilted
from .triangular import Triangular

KINDS = (Nominal, Shifted, Product, Rotated, Mixture, Triangular, Regional, Stepped, Tilted)
"""The simple ones come first."""
NAMES = tuple(kind.name for kind in KINDS)

__all__ = ["KINDS", "NAMES", "Ground", "Kind"]
