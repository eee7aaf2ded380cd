"""The report of each result. Importing this package registers them."""

from . import (  # noqa: F401
    design,
    equilibria,
    fisher,
    fit,
    fits,
    recovery,
    sensitivities,
    shooting,
    simulation,
    solutions,
    subsets,
    uncertainty,
    validation,
)
