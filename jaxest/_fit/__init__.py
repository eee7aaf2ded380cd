"""The verbs `fit` and `fit_many`, their methods and their results."""

from .fit import fit
from .many import fit_many
from .methods import SingleShooting
from .one_step import OneStep
from .optimisers import NelderMead
from .result import Fit

__all__ = ["Fit", "NelderMead", "SingleShooting", "OneStep", "fit", "fit_many"]
