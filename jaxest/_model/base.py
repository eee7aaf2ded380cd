"""The three kinds of model that users subclass."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._errors import InputError


class Dose(eqx.Module):
    """Adds `amount` to a state at `time`: at once, or at an even rate over `duration`.

    Each of the three may be an array, for repeated doses.
    """

    time: Any
    state: str = eqx.field(static=True)
    amount: Any
    duration: Any = 0


class Event(eqx.Module):
    """Replaces the state by `action(t, y)` whenever `condition(t, y)` crosses zero upwards."""

    condition: Callable[[Array, Array], ArrayLike]
    action: Callable[[Array, Array], Any]


class Model(eqx.Module):
    """What `ODE`, `Map` and `Curve` share. Every non-static numeric field is a parameter."""

    increments: ClassVar[Sequence[str]] = ()
    """Outputs reported as their change since the previous observation time, such as incidence."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # Dataclasses refuse lists and arrays as defaults, but they are natural parameter values.
        for name, default in list(vars(cls).items()):
            mutable = isinstance(default, list | dict | np.ndarray | jax.Array | eqx.Module)
            if mutable and name in cls.__annotations__:
                setattr(cls, name, dataclasses.field(default_factory=_copier(default)))
        super().__init_subclass__(**kwargs)

    if not TYPE_CHECKING:

        def __setattr__(self, name: str, value: Any) -> None:
            try:
                super().__setattr__(name, value)
            except dataclasses.FrozenInstanceError as error:
                advice = f"Make a changed copy with `dataclasses.replace(model, {name}=...)`"
                raise type(error)(f"A model cannot be changed: {error}. {advice}.") from None

    def entry_labels(self) -> Mapping[str, Sequence[str]]:
        """Names for the entries of array fields, by field, to use in place of `k[0]`, `k[1]`."""
        return {}


class StateModel(Model):
    """A model with named states that evolve from an initial state."""

    if TYPE_CHECKING:

        @property
        def states(self) -> Sequence[str]: ...

    def initial_state(self) -> Any:
        """The state at the initial time. By default, the field `y0`."""
        if not hasattr(self, "y0"):
            raise InputError(
                f"{type(self).__name__} has no initial state. Add a field such as "
                "`y0: tuple = (1.0, 0.0)`, or define `initial_state(self)`."
            )
        return getattr(self, "y0")  # noqa: B009

    def observe(self, t: Array, y: Array, /) -> Mapping[str, Any]:
        """The measurable outputs, by name. By default, the states."""
        return dict(zip(self.states, y))


class ODE(StateModel):
    """Ordinary differential equations. Give `states` and `vector_field`."""

    def vector_field(self, t: Array, y: Array, /) -> Any:
        """The time derivative of each state, in the order of `states`."""
        raise InputError(f"{type(self).__name__} must define `vector_field(self, t, y)`.")

    def jump_times(self) -> Any:
        """Times at which `vector_field` is discontinuous. They may depend on parameters."""
        return ()

    def doses(self) -> Sequence[Dose]:
        """Amounts added to states at known times."""
        return ()

    def events(self) -> Sequence[Event]:
        """Changes of state that the state itself triggers."""
        return ()


class Map(StateModel):
    """A discrete-time model. Give `states` and `step`."""

    def step(self, n: Array, y: Array, /) -> Any:
        """The state at step `n + 1`, from the state `y` at step `n`."""
        raise InputError(f"{type(self).__name__} must define `step(self, n, y)`.")


class Curve(Model):
    """A closed form. Give `observe`."""

    def observe(self, t: Array, /) -> Mapping[str, Any]:
        """The outputs at one time `t`, by name."""
        raise InputError(f"{type(self).__name__} must define `observe(self, t)`.")


def _copier(default: Any) -> Callable[[], Any]:
    return lambda: copy.copy(default)
