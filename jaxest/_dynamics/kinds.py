"""The one interface that ODEs, maps and curves answer, so that no later folder tells them apart."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._errors import InputError
from .._model.base import ODE, Curve, Map, Model
from .._model.layout import Layout
from . import calls

_WHOLE_STEP = 1e-9
"""A time this close to a whole number counts as that step of a map."""


class Dynamics(abc.ABC):
    """How a kind of model moves through time."""

    has_states: ClassVar[bool] = True
    """Whether it starts from a state at t0. If not, t0 means nothing."""
    is_integrated: ClassVar[bool] = False
    """Whether a solver approximates it. If not, its values are exact but for rounding."""
    is_discrete: ClassVar[bool] = False
    """Whether it has values at whole steps only."""

    @abc.abstractmethod
    def rule(self, model: Model, t: Array, y: Array) -> Array:
        """The slope of an ODE, or the next state of a map."""

    def change(self, model: Model, t: Array, y: Array) -> Array:
        """How fast the state moves. It is zero at an equilibrium."""
        return self.rule(model, t, y)

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """For eigenvalues of the Jacobian of `rule`: positive where a disturbance grows."""
        return np.real(eigenvalues)

    def relative_error(self, rtol: float | Array, rounding: float) -> float | Array:
        """The error of a value that was computed with the tolerance `rtol`."""
        return rtol if self.is_integrated else rounding

    def grid(self, first: float, last: float, count: int) -> np.ndarray:
        """Times that show the solution between two ends: `count` of them, or every step."""
        return np.linspace(first, last, count)

    def first_time_after(self, t0: float) -> float:
        """The earliest time at which the state may differ from the initial one."""
        return t0 + 1e-9 * max(abs(t0), 1)

    def valid_times(self, times: Array, t0: Array) -> Bool[Array, " times"]:
        """The times that `check_times` would accept, under a JAX transform."""
        return (jnp.isfinite(times) | self.is_integrated) & ((times >= t0) | (not self.has_states))

    def check_times(self, times: np.ndarray, t0: float) -> None:
        """Refuse times at which the model has no value."""
        if np.isnan(times).any() or not np.isfinite(t0):
            raise InputError("The times and t0 must be numbers, but one is NaN.")
        if np.isinf(times).any() and not self.is_integrated:
            raise InputError(
                "The times must be finite: only an ODE has a steady state at time inf."
            )
        if self.has_states and times.min() < t0:
            raise InputError(
                f"Time {times.min():.12g} lies before t0 = {t0:.12g}, the time of the initial "
                "state. Pass an earlier t0, or leave that time out."
            )


class _ContinuousTime(Dynamics):
    is_integrated = True

    def rule(self, model: Model, t: Array, y: Array) -> Array:
        return calls.evolve(model, "vector_field", t, y)


class _DiscreteTime(Dynamics):
    is_discrete = True

    def rule(self, model: Model, t: Array, y: Array) -> Array:
        return calls.evolve(model, "step", t, y)

    def change(self, model: Model, t: Array, y: Array) -> Array:
        return self.rule(model, t, y) - y

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        return np.abs(eigenvalues) - 1

    def grid(self, first: float, last: float, count: int) -> np.ndarray:
        return np.arange(first, last + 0.5)

    def first_time_after(self, t0: float) -> float:
        return t0 + 1

    def valid_times(self, times: Array, t0: Array) -> Array:
        return super().valid_times(times, t0) & (jnp.abs(times - jnp.round(times)) <= _WHOLE_STEP)

    def check_times(self, times: np.ndarray, t0: float) -> None:
        super().check_times(times, t0)
        steps = np.append(times, t0)
        fractional = steps[np.abs(steps - np.round(steps)) > _WHOLE_STEP]
        if fractional.size:
            raise InputError(
                f"A Map has values at whole steps only; got time {fractional[0]:.12g}."
            )


class _ClosedForm(Dynamics):
    has_states = False

    def rule(self, model: Model, t: Array, y: Array) -> Array:
        return y  # It has no entries.


_KINDS = {ODE: _ContinuousTime(), Map: _DiscreteTime(), Curve: _ClosedForm()}


def dynamics_of(model: Model | Layout) -> Dynamics:
    """The dynamics of a model, or of all models with this layout."""
    kind = model.kind if isinstance(model, Layout) else type(model)
    return next(dynamics for base, dynamics in _KINDS.items() if issubclass(kind, base))
