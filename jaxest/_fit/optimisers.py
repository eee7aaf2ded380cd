"""The user's choice of optimiser for single shooting."""

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import PyTree

from .._errors import InputError
from .._optimise.first_order import OptaxDescent
from .._optimise.optimiser import Minimum, Optimiser
from .._optimise.simplex import SimplexSearch
from .._optimise.trust_region import TrustRegion
from .single_shooting.cost import SingleShootingCost

if TYPE_CHECKING:
    from optax import GradientTransformation


@dataclasses.dataclass(frozen=True)
class NelderMead:
    """The simplex method of Nelder and Mead, for the `optimizer` of `SingleShooting`.

    It needs no derivatives, and many more solves than the default optimiser. It suits a model that
    has few parameters and is not smooth in them.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> problem = jx.Problem(Line(), jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]}))
        >>> fit = jx.fit(problem, method=jx.SingleShooting(optimizer=jx.NelderMead()))
        >>> round(fit.estimates["slope"], 2)
        1.99
    """


OptimiserChoice: TypeAlias = "NelderMead | GradientTransformation | None"


def choose_optimiser(
    choice: OptimiserChoice, max_iterations: int | None
) -> Optimiser[SingleShootingCost, PyTree, Minimum]:
    """The less an optimiser learns from one iteration, the more it is allowed by default."""
    if choice is None:
        return TrustRegion(np.asarray(max_iterations or 2000))
    if isinstance(choice, NelderMead):
        return SimplexSearch(np.asarray(max_iterations or 50_000))
    if callable(getattr(choice, "init", None)) and callable(getattr(choice, "update", None)):
        return OptaxDescent(np.asarray(max_iterations or 5000), choice)
    raise InputError(
        "optimizer must be `jx.NelderMead()` or an optax optimiser such as `optax.adam(0.01)`; "
        f"got {choice!r}. Leave it out for the trust-region method, which is usually much faster."
    )
