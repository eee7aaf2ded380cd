"""Continuous and multiple shooting: methods that fit the states along with the parameters."""

from .methods import ContinuousShooting, MultipleShooting

__all__ = ["ContinuousShooting", "MultipleShooting"]
