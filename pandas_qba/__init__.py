"""Quantitative bias analysis for studies held in a pandas DataFrame.

Importing the package adds ``DataFrame.qba``. Only the names in ``__all__`` are public.
"""

from pandas_qba import datasets, factors, plot
from pandas_qba.api import accessor as _accessor  # noqa: F401
from pandas_qba.api.counts import from_counts
from pandas_qba.api.estimate import Estimate
from pandas_qba.api.explore import compare, sweep, tipping_point
from pandas_qba.api.simulation import Simulation
from pandas_qba.api.study import Study
from pandas_qba.api.tables import Estimates, Simulations
from pandas_qba.errors import (
    DataError,
    EstimationError,
    ImpossibleCorrectionError,
    ParameterError,
    QBAError,
    QBAWarning,
)
from pandas_qba.parameters.by import By
from pandas_qba.parameters.distributions import (
    Beta,
    LogitNormal,
    LogNormal,
    Normal,
    Trapezoidal,
    Triangular,
    Uniform,
)
from pandas_qba.parameters.joint import Draws
from pandas_qba.parameters.logit import Logit
from pandas_qba.parameters.sampling import correlate

__version__ = "0.2.0"

__all__ = [
    "Beta",
    "By",
    "DataError",
    "Draws",
    "Estimate",
    "Estimates",
    "EstimationError",
    "ImpossibleCorrectionError",
    "LogNormal",
    "Logit",
    "LogitNormal",
    "Normal",
    "ParameterError",
    "QBAError",
    "QBAWarning",
    "Simulation",
    "Simulations",
    "Study",
    "Trapezoidal",
    "Triangular",
    "Uniform",
    "compare",
    "correlate",
    "datasets",
    "factors",
    "from_counts",
    "plot",
    "sweep",
    "tipping_point",
]
