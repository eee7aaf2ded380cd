"""One bounded trust-region loop under all the fitting methods."""

from .fit import fit
from .many import fit_many
from .methods import SingleShooting
from .one_step import OneStep
from .result import Fit
from .simplex import NelderMead

__all__ = ["Fit", "NelderMead", "SingleShooting", "OneStep", "fit", "fit_many"]
