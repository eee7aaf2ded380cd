"""What measurements can determine."""

from .fisher import fisher
from .gsf import gsf
from .propagate import propagate
from .sensitivities import sensitivities

__all__ = ["fisher", "gsf", "propagate", "sensitivities"]
