"""Data, noise, scales and priors, reduced to one internal form."""

from .data import Data
from .noise import Laplace, LogNormal, NegativeBinomial, Normal, Poisson, Proportional
from .priors import Prior
from .problem import Problem
from .unknowns import Param

__all__ = [
    "Data",
    "Laplace",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Param",
    "Poisson",
    "Prior",
    "Problem",
    "Proportional",
]
