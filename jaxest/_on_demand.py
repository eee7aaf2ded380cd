"""The public names that a plain fit does not need. They are imported when one is first used."""

from ._analysis.design.verb import design
from ._analysis.equilibria.verb import equilibria
from ._analysis.information import fisher, gsf, propagate, sensitivities
from ._analysis.recovery.verb import recovery_study
from ._analysis.subsets import result as _ranking  # noqa: F401  (`load` must know its class)
from ._analysis.subsets.verb import select_subsets
from ._analysis.uncertainty import bootstrap, compare, predict, profile
from ._analysis.validation import cross_validate, interactions
from ._fit.shooting import ContinuousShooting, MultipleShooting
from ._homotopy import solve_all

# fmt: off
__all__ = [
    "ContinuousShooting", "MultipleShooting", "bootstrap", "compare", "cross_validate", "design",
    "equilibria", "fisher", "gsf", "interactions", "predict", "profile", "propagate",
    "recovery_study", "select_subsets", "sensitivities", "solve_all",
]
# fmt: on
