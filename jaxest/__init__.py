"""Fit dynamical models to data."""

from . import _config  # noqa: F401  (first, since its settings must precede any JAX computation)

# isort: split
from . import models
from ._algebraic import solve_all
from ._analyse.information import (
    design,
    equilibria,
    fisher,
    gsf,
    propagate,
    recovery_study,
    select_subsets,
    sensitivities,
)
from ._analyse.uncertainty import bootstrap, compare, predict, profile
from ._analyse.validation import cross_validate, interactions
from ._edges import plots as _plots  # noqa: F401  (these two register each result's presentation)
from ._edges import reports as _reports  # noqa: F401
from ._edges.petab import read_petab, write_petab_parameters
from ._edges.storage import load, write_csv
from ._edges.tables import read_data
from ._errors import FitError, InputError, SolveError
from ._estimate import Fit, NelderMead, OneStep, SingleShooting, fit, fit_many
from ._estimate.shooting import ContinuousShooting, MultipleShooting
from ._model.base import ODE, Curve, Dose, Event, Map
from ._model.inputs import Input
from ._problem import (
    Data,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Normal,
    Param,
    Poisson,
    Prior,
    Problem,
    Proportional,
)
from ._problem.penalties import Constraint, Ridge, Sparsity, StateConstraint
from ._run import Devices, Threads
from ._solve import Rodas5P, Status, simulate, steady_state
from ._version import __version__ as __version__

# fmt: off
__all__ = [
    # Models, and solving them
    "ODE", "Map", "Curve", "Input", "Dose", "Event", "models",
    "simulate", "steady_state", "Rodas5P", "Status",
    # Problems
    "Data", "Problem", "Param", "Prior",
    "Normal", "LogNormal", "Proportional", "Laplace", "Poisson", "NegativeBinomial",
    "Sparsity", "Ridge", "Constraint", "StateConstraint",
    # Fitting
    "fit", "fit_many", "solve_all", "Fit", "Threads", "Devices",
    "SingleShooting", "MultipleShooting", "ContinuousShooting", "OneStep", "NelderMead",
    # Analysis
    "sensitivities", "fisher", "gsf", "select_subsets", "design", "equilibria", "propagate",
    "recovery_study", "profile", "bootstrap", "predict", "compare", "cross_validate", "interactions",
    # Files
    "read_data", "read_petab", "write_petab_parameters", "load", "write_csv",
    # Errors
    "InputError", "SolveError", "FitError",
]
# fmt: on
