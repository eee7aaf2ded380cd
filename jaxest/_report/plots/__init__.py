"""The plot of each result. Importing this package registers them."""

from . import (  # noqa: F401
    design,
    equilibria,
    fisher,
    fit,
    sensitivities,
    shooting,
    simulation,
    solutions,
    uncertainty,
    validation,
)
