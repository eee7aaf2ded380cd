"""What the optimisers ask of a function that they minimise.

A cost is on the scale of a negative log-likelihood, so that a change of 1 is worth noticing.
"""

import abc
import enum
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linalg.products import Vector
from .._linalg.symmetric import SymmetricMatrix

StageT = TypeVar("StageT")


class Stop(enum.IntEnum):
    """Why a start ended. A positive code is the cost function's own, for a failed evaluation."""

    CONVERGED = 0
    RUNNING = -1
    ITERATION_LIMIT = -2
    STALLED = -3
    UNDEFINED_LIKELIHOOD = -4
    # No optimiser gives these. They are its caller's verdicts on where it ended.
    CONSTRAINTS_NOT_MET = -5
    PLATEAU = -6
    WORSE_THAN_THE_MEAN = -7
    OUT_OF_TIME = -8
    TOO_SLOW = -9
    OUTRUN = -10


class CostFunction(eqx.Module):
    """A function of which an optimiser needs only values and gradients."""

    gradient_failure: ClassVar[int]
    """The code for a point that has a value but no finite gradient."""

    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]: ...

    @abc.abstractmethod
    def value(self, x: Vector) -> tuple[Array, Array]:
        """The value, which `jax.grad` can differentiate, and zero; or infinity and a `Stop` code."""

    @abc.abstractmethod
    def scale(self, x: Vector) -> Vector:
        """A large change in each coordinate."""

    @abc.abstractmethod
    def is_fatal(self, status: Array) -> Array:
        """Whether this failure ends the search at once, where others only turn it back."""


class Expansion(NamedTuple):
    """A cost to second order about a point."""

    value: Array
    gradient: Vector
    curvature: SymmetricMatrix
    scale: Vector
    """A large change in each coordinate. The trust region is a ball in these units."""
    noise: Array
    """How much of `value` may be rounding or other numerical error."""
    status: Array
    """Zero, or a code as in `Stop`."""
    details: PyTree = None
    """What else the cost function wants to know about the current point."""
    point: Vector | None = None
    """Where it was taken, if the cost function moved some coordinates to better values itself."""


class StagedCost(eqx.Module, Generic[StageT]):
    """A function with a curvature, for the trust region.

    It is minimised in stages, each from the optimum of the last: with ever more accurate values,
    say, or a rising penalty. A stage is a pytree of arrays.
    """

    @abc.abstractmethod
    def bounds(self) -> tuple[Vector, Vector]: ...

    @abc.abstractmethod
    def first_stage(self, x: Vector) -> StageT: ...

    @abc.abstractmethod
    def expand(self, x: Vector, stage: StageT) -> Expansion: ...

    @abc.abstractmethod
    def tolerance(self, stage: StageT) -> Array:
        """A stage is over when a full step promises a smaller decrease than this."""

    @abc.abstractmethod
    def next_stage(self, stage: StageT, here: Expansion) -> tuple[StageT, Array]:
        """The stage after this one, which ended `here`; and whether this one was the last."""

    def continued_stage(self, stage: StageT, here: Expansion) -> StageT:
        """The stage, with what it should know of the current point when it tries the next."""
        return stage

    def other_path(self, x: Vector, point: Vector) -> Vector | None:
        """Where the step to `point` ends on another curve that leaves `x` in the same direction.

        A narrow valley that is bent in these coordinates may follow that curve. `None` offers none.
        """
        return None

    def may_recover(self, status: Array) -> Array:
        """Whether a stage that fails in this way at its first point should pass on to the next."""
        return jnp.array(False)
