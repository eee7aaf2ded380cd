"""The polynomial route: every parameter set of a map that fits its data."""

from .solve import solve_all

__all__ = ["solve_all"]
