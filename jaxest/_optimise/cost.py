"""What the trust-region loop asks of anything that it minimises."""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._integrate.status import Status

Vector = Float[Array, " size"]


class Stop(enum.IntEnum):
    """Why a start ended. A positive code is the `Status` of the solve that ended it."""

    CONVERGED = 0
    RUNNING = -1
    ITERATION_LIMIT = -2
    STALLED = -3
    UNDEFINED_LIKELIHOOD = -4


_EXPLANATIONS = {
    Stop.CONVERGED: "it converged.",
    Stop.ITERATION_LIMIT: "it ran out of iterations. Raise `max_iterations`, or start closer.",
    Stop.STALLED: (
        "no step lowered the objective, though its slope was not zero. The model may be "
        "discontinuous in a parameter, or fail to solve nearby."
    ),
    Stop.UNDEFINED_LIKELIHOOD: (
        "the likelihood was not defined: a prediction was zero or negative under lognormal or "
        "count noise, or too large to square."
    ),
}


def stop_label(code: int) -> str:
    return Status(code).label if code > 0 else Stop(code).name.lower().replace("_", " ")


def stop_explanation(code: int) -> str:
    return Status(code).explanation if code > 0 else _EXPLANATIONS[Stop(code)]


class Curvature(eqx.Module):
    """A positive semi-definite matrix, in whatever storage suits its structure."""

    @abc.abstractmethod
    def diagonal(self) -> Vector: ...

    @abc.abstractmethod
    def times(self, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        """A function that solves with this matrix plus diag(shift). NaN says that it cannot."""

    def taught(self, step: Vector, gradient_change: Vector, trusted: Array) -> Any:
        """This matrix, corrected by what a step showed of the true curvature, if it cares to be."""
        return self


class Expansion(NamedTuple):
    """An objective to second order about a point."""

    value: Array
    gradient: Vector
    curvature: Curvature
    scale: Vector
    """A large change in each coordinate. The trust region is a ball in these units."""
    noise: Array
    """How much of `value` may be rounding or the solver's error."""
    status: Array
    """Zero, or a code as in `Stop`."""
    details: Any = None
    """What else the objective wants back in `next_stage`."""


class CostFunction(eqx.Module):
    """A function to minimise in a box, on the scale of a negative log-likelihood.

    It is minimised in stages, each from the optimum of the last: with ever tighter solves, say, or a
    rising weight. A stage is any pytree of arrays.
    """

    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]: ...

    @abc.abstractmethod
    def first_stage(self, x: Vector) -> Any: ...

    @abc.abstractmethod
    def expand(self, x: Vector, stage: Any) -> Expansion: ...

    @abc.abstractmethod
    def tolerance(self, stage: Any) -> Any:
        """A stage is over when a full step promises a smaller decrease than this."""

    @abc.abstractmethod
    def next_stage(self, x: Vector, stage: Any, expansion: Expansion) -> tuple[Any, Any]:
        """The stage after this one, which ended at `x`; and whether this one was the last."""

    def guided(self, stage: Any, here: Expansion) -> Any:
        """The stage, with what it should know of the current point when it tries the next."""
        return stage

    def may_recover(self, status: Array) -> Array:
        """Whether a stage that fails in this way at its first point should pass on to the next."""
        return jnp.array(False)
