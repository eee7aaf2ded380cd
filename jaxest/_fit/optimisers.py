"""Turns the user's choice of optimiser into one that the batch runner can drive."""

from typing import Any

import numpy as np

from .._errors import InputError
from .first_order import OptaxDescent
from .search import Optimiser, TrustRegion
from .simplex import NelderMead, SimplexSearch


def choose_optimiser(choice: Any, max_iterations: int | None) -> Optimiser:
    if choice is None:
        return TrustRegion(np.asarray(max_iterations or 2000))
    if isinstance(choice, NelderMead):
        return SimplexSearch(np.asarray(max_iterations or 50_000))
    if callable(getattr(choice, "init", None)) and callable(getattr(choice, "update", None)):
        return OptaxDescent(choice, np.asarray(max_iterations or 5000))
    raise InputError(
        "optimizer must be `jx.NelderMead()` or an optax optimiser such as `optax.adam(0.01)`; "
        f"got {choice!r}. Leave it out for the trust-region method, which is usually much faster."
    )
