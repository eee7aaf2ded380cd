"""Profile likelihoods. A *quantity* is the index of an unknown or, after those, of a derived one."""

from .verb import profile

__all__ = ["profile"]
