"""One bounded trust-region loop under all the fitting methods."""

from .fit import fit
from .methods import SingleShooting
from .result import Fit
from .simplex import NelderMead

__all__ = ["Fit", "NelderMead", "SingleShooting", "fit"]
