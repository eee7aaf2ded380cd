"""Choosing the weights of penalties by cross-validation, and the pattern that sparsity recovers."""

from .cross_validation import cross_validate
from .pattern import interactions

__all__ = ["cross_validate", "interactions"]
