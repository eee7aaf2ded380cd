"""What measurements can determine, and which to make."""

from .design.verb import design
from .equilibria.verb import equilibria
from .fisher import fisher
from .gsf import gsf
from .propagate import propagate
from .recovery import recovery_study
from .subsets.verb import select_subsets
from .traditional import sensitivities

__all__ = [
    "design",
    "equilibria",
    "fisher",
    "gsf",
    "propagate",
    "recovery_study",
    "select_subsets",
    "sensitivities",
]
