"""The three kinds of model that users subclass, and the doses and events that an ODE may have."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._arrays import Numbers
from .._errors import InputError

StateValues: TypeAlias = Numbers | Mapping[str, Numbers]
"""One number for each state: in the order of `states`, or by name."""


class Dose(eqx.Module):
    """An amount that is added to a state at a known time, at once or at an even rate.

    Return doses from the `doses` method of an `ODE`. Each of the three numbers may be a parameter
    of the model, and each may be an array, for repeated doses.

    Args:
        time: When the dose starts. An observation at that time sees the state after it.
        state: The name of the state that receives it.
        amount: How much is added in all. A row whose amount is 0 is ignored, whatever its time.
        duration: How long the infusion lasts. With 0, the dose is a bolus.

    Example:
        >>> import jaxest as jx
        >>> class Drug(jx.ODE):
        ...     states = ("blood",)
        ...     k: float = 0.5
        ...     y0: float = 0.0
        ...
        ...     def vector_field(self, t, y):
        ...         return -self.k * y
        ...
        ...     def doses(self):
        ...         return [jx.Dose(time=2.0, state="blood", amount=10.0)]
        >>> print(jx.simulate(Drug(), [1, 2, 4])["blood"].round(3))
        [ 0.    10.     3.679]
    """

    time: Numbers
    state: str = eqx.field(static=True)
    amount: Numbers
    duration: Numbers = 0


class Event(eqx.Module):
    """A change of state that the state itself triggers.

    Return events from the `events` method of an `ODE`.

    Args:
        condition: A function of `(t, y)`. The event fires when it rises from zero or below to
            above zero.
        action: A function of `(t, y)` that returns the new state.

    Example:
        >>> import jaxest as jx
        >>> class Refilled(jx.ODE):
        ...     states = ("x",)
        ...     k: float = 0.5
        ...     y0: float = 2.0
        ...
        ...     def vector_field(self, t, y):
        ...         return -self.k * y
        ...
        ...     def events(self):
        ...         return [jx.Event(lambda t, y: 1 - y[0], lambda t, y: (2.0,))]
        >>> print(jx.simulate(Refilled(), [1, 2])["x"].round(3))
        [1.213 1.472]
    """

    condition: Callable[[Array, Array], ArrayLike]
    action: Callable[[Array, Array], StateValues]


class Model(eqx.Module):
    """What `ODE`, `Map` and `Curve` share. Every non-static numeric field is a parameter."""

    increments: ClassVar[Sequence[str]] = ()
    """Outputs reported as their change since the previous observation time, such as incidence."""

    def __init_subclass__(cls, **options: object) -> None:
        # Dataclasses refuse lists and arrays as defaults, but they are natural parameter values.
        for name, default in list(vars(cls).items()):
            mutable = isinstance(default, list | dict | np.ndarray | jax.Array | eqx.Module)
            if mutable and name in cls.__annotations__:
                copier = functools.partial(copy.copy, default)
                setattr(cls, name, dataclasses.field(default_factory=copier))
        super().__init_subclass__(**options)

    if not TYPE_CHECKING:

        def __setattr__(self, name: str, value: object) -> None:
            try:
                super().__setattr__(name, value)
            except dataclasses.FrozenInstanceError as error:
                advice = f"Make a changed copy with `dataclasses.replace(model, {name}=...)`"
                raise type(error)(f"A model cannot be changed: {error}. {advice}.") from None

    def entry_labels(self) -> Mapping[str, Sequence[str]]:
        """Name the entries of array fields.

        Returns:
            For some fields, the names to use in place of `k[0]`, `k[1]` and so on.
        """
        return {}


class StateModel(Model):
    """A model with named states that evolve from an initial state."""

    if TYPE_CHECKING:

        @property
        def states(self) -> Sequence[str]: ...

    def initial_state(self) -> StateValues:
        """Give the state at the initial time.

        Returns:
            One value for each state. By default, the field `y0`.
        """
        if not hasattr(self, "y0"):
            raise InputError(
                f"{type(self).__name__} has no initial state. Add a field such as "
                "`y0: tuple = (1.0, 0.0)`, or define `initial_state(self)`."
            )
        return getattr(self, "y0")  # noqa: B009

    def observe(self, t: Array, y: Array, /) -> Mapping[str, Numbers]:
        """Give the quantities that can be measured.

        Args:
            t: One time, or one step of a map.
            y: The state at that time.

        Returns:
            The outputs, by name. By default, the states.
        """
        return dict(zip(self.states, y))


class ODE(StateModel):
    """The base class of ordinary differential equations.

    A subclass names its `states`, declares each parameter as a field with a type annotation, and
    defines `vector_field` with `jax.numpy`. The initial state is the field `y0`, unless it defines
    `initial_state`.

    Attributes:
        states: The names of the states.
        increments: Outputs that are reported as their change since the previous observation.

    Example:
        >>> import jaxest as jx
        >>> class Decay(jx.ODE):
        ...     states = ("x",)
        ...     k: float = 0.5
        ...     y0: float = 10.0
        ...
        ...     def vector_field(self, t, y):
        ...         return -self.k * y
        >>> print(jx.simulate(Decay(), [0, 2])["x"].round(3))
        [10.     3.679]
    """

    def vector_field(self, t: Array, y: Array, /) -> StateValues:
        """Give the right-hand side of the equations.

        Args:
            t: One time.
            y: The state at that time.

        Returns:
            The time derivative of each state.
        """
        raise InputError(f"{type(self).__name__} must define `vector_field(self, t, y)`.")

    def jump_times(self) -> Numbers:
        """Declare times at which the solver must stop and restart.

        Switches written with `jax.numpy` are found without this. It is for jumps that cannot be
        seen in the traced function, such as those inside a callback or a `lax.while_loop`.

        Returns:
            Times at which `vector_field` is discontinuous. They may depend on parameters.
        """
        return ()

    def doses(self) -> Sequence[Dose]:
        """Declare amounts that are added to states at known times.

        Returns:
            A list of `Dose`.
        """
        return ()

    def events(self) -> Sequence[Event]:
        """Declare changes of state that the state itself triggers.

        Returns:
            A list of `Event`.
        """
        return ()


class Map(StateModel):
    """The base class of models in discrete time.

    A subclass is written like an `ODE`, with `step` in place of `vector_field`. Its times are whole
    numbers of steps.

    Attributes:
        states: The names of the states.
        increments: Outputs that are reported as their change since the previous observation.

    Example:
        >>> import jaxest as jx
        >>> class Growth(jx.Map):
        ...     states = ("x",)
        ...     r: float = 2.0
        ...     y0: float = 1.0
        ...
        ...     def step(self, n, y):
        ...         return self.r * y
        >>> print(jx.simulate(Growth(), [0, 1, 3])["x"])
        [1. 2. 8.]
    """

    def step(self, n: Array, y: Array, /) -> StateValues:
        """Advance the state by one step.

        Args:
            n: The number of the step.
            y: The state at step `n`.

        Returns:
            The state at step `n + 1`.
        """
        raise InputError(f"{type(self).__name__} must define `step(self, n, y)`.")


class Curve(Model):
    """The base class of models that are a formula of time, with no states.

    A subclass declares its parameters as fields, and defines `observe`.

    Attributes:
        increments: Outputs that are reported as their change since the previous observation.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 2.0
        ...
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> print(jx.simulate(Line(), [0, 1, 2])["y"])
        [1. 3. 5.]
    """

    def observe(self, t: Array, /) -> Mapping[str, Numbers]:
        """Give the quantities that can be measured.

        Args:
            t: One time, not the array of all times.

        Returns:
            The outputs, by name.
        """
        raise InputError(f"{type(self).__name__} must define `observe(self, t)`.")
