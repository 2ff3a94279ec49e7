"""Convex adaptive Monte Carlo (Ryu and Boyd) in JAX."""

from . import constraints, families, methods, problems
from .engine.controls import ControlVariates
from .errors import NonFiniteError, ReliabilityWarning, StorageError
from .families.check import check_family
from .families.exponential_family import ExponentialFamily
from .inputs.blackbox import blackbox
from .inputs.distributions import GaussianCopula
from .inputs.standard_normal import StandardNormal
from .results.merging import merge
from .results.result import Result
from .results.storage import load
from .tasks.calls import evidence, expectation, integrate, probability
from .tasks.run import run
from .tasks.stepping import init, step

__version__ = "0.1.0"
