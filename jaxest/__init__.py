"""Fit dynamical models to data."""

from . import _config  # noqa: F401  (first: its settings must precede any JAX computation)
from ._algebraic import *  # noqa: F403
from ._analyse.information import *  # noqa: F403
from ._analyse.uncertainty import *  # noqa: F403
from ._edges import plots, reports  # noqa: F401  (they register each result's report and plot)
from ._edges.petab import *  # noqa: F403
from ._edges.storage import *  # noqa: F403
from ._edges.tables import *  # noqa: F403
from ._errors import FitError, InputError, SolveError
from ._model.base import ODE, Curve, Dose, Event, Map
from ._model.inputs import Input
from ._estimate import *  # noqa: F403
from ._problem import *  # noqa: F403
from ._problem.penalties import *  # noqa: F403
from ._estimate.shooting import *  # noqa: F403
from ._analyse.validation import *  # noqa: F403
from ._run import *  # noqa: F403
from ._solve import *  # noqa: F403
from ._analyse.information import sensitivities
from ._solve.status import Status
from . import models

from ._version import __version__ as __version__

__all__ = [
    "Curve",
    "Data",
    "Dose",
    "Event",
    "FitError",
    "Input",
    "InputError",
    "Map",
    "ODE",
    "SolveError",
]
