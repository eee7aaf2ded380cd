"""Fit dynamical models to data."""

# ruff: noqa: F405
import typing as _typing

from . import _collector

with _collector.making_lasting_objects():
    from . import _precision  # noqa: F401  (first, since it must precede any JAX computation)

    # isort: split
    from . import models
    from ._batch import Devices, Threads
    from ._errors import FitError, InputError, SolveError
    from ._fit import Fit, NelderMead, OneStep, SingleShooting, fit, fit_many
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

if _typing.TYPE_CHECKING:
    from ._on_demand import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import _on_demand

        return globals().setdefault(name, getattr(_on_demand, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
