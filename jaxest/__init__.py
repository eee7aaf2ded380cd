"""Fit dynamical models to data."""

from . import _config  # noqa: F401  (first: its settings must precede any JAX computation)
from ._errors import FitError, InputError, SolveError
from ._model.base import ODE, Curve, Dose, Event, Map
from ._model.inputs import Input

__version__ = "0.1.0"

__all__ = [
    "Curve",
    "Dose",
    "Event",
    "FitError",
    "Input",
    "InputError",
    "Map",
    "ODE",
    "SolveError",
]
