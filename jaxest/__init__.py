"""Fit dynamical models to data."""

from . import _collector

with _collector.making_lasting_objects():
    from . import _precision  # noqa: F401  (first, since it must precede any JAX computation)

    # isort: split
    from . import models
    from ._analysis.design.verb import design
    from ._analysis.equilibria.verb import equilibria
    from ._analysis.information import fisher, gsf, propagate, sensitivities
    from ._analysis.recovery.verb import recovery_study
    from ._analysis.subsets.verb import select_subsets
    from ._analysis.uncertainty import bootstrap, compare, predict, profile
    from ._analysis.validation import cross_validate, interactions
    from ._batch import Devices, Threads
    from ._errors import FitError, InputError, SolveError
    from ._fit import Fit, NelderMead, OneStep, SingleShooting, fit, fit_many
    from ._fit.shooting import ContinuousShooting, MultipleShooting
    from ._homotopy import solve_all
    from ._integrate.bdf import BDF
    from ._integrate.rodas import Rodas5P
    from ._integrate.status import Status
    from ._io.petab import read_petab, read_sbml, write_petab_parameters
    from ._io.storage import load, write_csv
    from ._io.tables import read_data
    from ._model.base import ODE, Curve, Dose, Event, Map
    from ._model.inputs import Input
    from ._problem.data import Data
    from ._problem.noise.combined import Combined
    from ._problem.noise.laplace import Laplace
    from ._problem.noise.negative_binomial import NegativeBinomial
    from ._problem.noise.normal import LogNormal, Normal, Proportional
    from ._problem.noise.poisson import Poisson
    from ._problem.noise.student_t import StudentT
    from ._problem.penalties import Constraint, Ridge, Sparsity, StateConstraint
    from ._problem.priors import Prior
    from ._problem.problem import Problem
    from ._problem.unknowns import Param
    from ._report import plots as _plots  # noqa: F401  (these two register each result's presentation)
    from ._report import text as _reports  # noqa: F401
    from ._simulate.simulate import simulate
    from ._simulate.steady_state import steady_state
    from ._version import __version__ as __version__

# fmt: off
__all__ = [
    "BDF",
    # Models, and solving them
    "ODE", "Map", "Curve", "Input", "Dose", "Event", "models",
    "simulate", "steady_state", "Rodas5P", "Status",
    # Problems
    "Data", "Problem", "Param", "Prior",
    "Normal", "LogNormal", "Proportional", "Combined", "Laplace", "StudentT",
    "Poisson", "NegativeBinomial",
    "Sparsity", "Ridge", "Constraint", "StateConstraint",
    # Fitting
    "fit", "fit_many", "solve_all", "Fit", "Threads", "Devices",
    "SingleShooting", "MultipleShooting", "ContinuousShooting", "OneStep", "NelderMead",
    # Analysis
    "sensitivities", "fisher", "gsf", "select_subsets", "design", "equilibria", "propagate",
    "recovery_study", "profile", "bootstrap", "predict", "compare", "cross_validate", "interactions",
    # Files
    "read_data", "read_petab", "read_sbml", "write_petab_parameters", "load", "write_csv",
    # Errors
    "InputError", "SolveError", "FitError",
]
# fmt: on
