"""Convex adaptive Monte Carlo (Ryu and Boyd) in JAX.

The public names are those in `__all__`, here and in the modules that it lists.
"""

from . import constraints, families, methods, plot, problems, theory
from .comparison import Comparison, compare
from .engine.controls import ControlVariates
from .errors import NonFiniteError, ReliabilityWarning, StorageError
from .families.check import check_family
from .families.exponential_family import ExponentialFamily
from .inputs.blackbox import blackbox
from .inputs.numpyro_model import from_numpyro
from .inputs.sources.copulas import GaussianCopula, StudentCopula
from .inputs.sources.data import Empirical
from .inputs.standard_normal import StandardNormal
from .processes.definition import Choice, Process
from .results.merging import merge
from .results.mixed import load
from .results.result import Result
from .study import Study, variance_study
from .tasks.calls import (
    evidence,
    exceedance,
    expectation,
    integrate,
    probability,
    quantile,
    shortfall,
)
from .tasks.run import run
from .tasks.stepping import init, step
from .version import __version__ as __version__

__all__ = [
    "Choice",
    "Comparison",
    "ControlVariates",
    "Empirical",
    "ExponentialFamily",
    "GaussianCopula",
    "NonFiniteError",
    "Process",
    "ReliabilityWarning",
    "Result",
    "StandardNormal",
    "StorageError",
    "StudentCopula",
    "Study",
    "blackbox",
    "check_family",
    "compare",
    "constraints",
    "evidence",
    "exceedance",
    "expectation",
    "families",
    "from_numpyro",
    "init",
    "integrate",
    "load",
    "merge",
    "methods",
    "plot",
    "probability",
    "problems",
    "quantile",
    "run",
    "shortfall",
    "step",
    "theory",
    "variance_study",
]
