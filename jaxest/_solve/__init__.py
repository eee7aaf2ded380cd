"""Trajectories and their derivatives. The only package that calls diffrax."""

from .rodas import Rodas5P
from .simulate import sensitivities, simulate
from .status import Status
from .steady import steady_state

__all__ = ["Rodas5P", "Status", "sensitivities", "simulate", "steady_state"]
