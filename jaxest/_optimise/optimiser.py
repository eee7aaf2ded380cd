"""What all optimisers have in common."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg.products import Vector
from .cost import Stop

CostT = TypeVar("CostT", contravariant=True)
StateT = TypeVar("StateT")
ResultT = TypeVar("ResultT")


class Minimum(NamedTuple):
    """Where a start ended."""

    x: Vector
    objective: Array
    """NaN if not even the start could be evaluated."""
    stop: Array
    """A code as in `Stop`."""
    iterations: Array


class Optimiser(eqx.Module, Generic[CostT, StateT, ResultT]):
    """A way downhill, one iteration at a time. Its state has a field `stop` with a `Stop` code.

    Each step evaluates the cost once, so that a compiled program holds one copy of it.
    """

    name: ClassVar[str]
    max_iterations: np.ndarray
    """An array, so that another limit compiles nothing."""

    @abc.abstractmethod
    def init(self, cost: CostT, x: Vector) -> StateT: ...

    @abc.abstractmethod
    def step(self, cost: CostT, state: StateT) -> StateT: ...

    @abc.abstractmethod
    def result(self, cost: CostT, state: StateT) -> ResultT: ...

    def stop_at_limit(self, iterations: Array) -> Array:
        """The code after one more iteration, if nothing else stops the search."""
        return jnp.where(iterations + 1 >= self.max_iterations, Stop.ITERATION_LIMIT, Stop.RUNNING)


def finite_or_nan(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, jnp.nan)
