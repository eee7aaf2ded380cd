"""The verb `steady_state`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Numbers, as_floats, is_traced, under_transform
from .._config import own_settings
from .._dynamics import calls
from .._dynamics.dependence import fields_used
from .._dynamics.kinds import dynamics_of
from .._dynamics.structure import Structure
from .._dynamics.system import ModelSystem, State
from .._errors import InputError, SolveError
from .._integrate.choice import AutomaticStiff
from .._integrate.settings import Settings
from .._integrate.status import Outcome, Status
from .._model.base import ODE, Model, StateValues
from .._model.layout import Layout, layout_and_arrays
from .options import make_settings
from .outputs import solve_along


class _FromState(ModelSystem):
    """A model that begins from a given state."""

    start: Array
    time: Array

    def initial(self) -> State:
        return self.at_state(self.start)


class _ClockStopped(_FromState):
    """The same with its clock stopped at `time`, so that no dose or jump time comes."""

    @property
    def structure(self) -> Structure:
        return super().structure._replace(jump_times=0, lasting=(), infused=(), breaks=0)

    def clock(self, t: Array) -> Array:
        return self.time


@own_settings
def steady_state(
    model: ODE,
    *,
    start: StateValues | None = None,
    t: Numbers = 0,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    max_steps: int | None = None,
) -> Float[Array, " states"]:
    """Find the state at which a model comes to rest.

    The model is integrated until it rests, so totals are conserved from the starting state. Return
    the result from `initial_state` to begin an experiment at rest. It is differentiable.

    Args:
        model: An `ODE`.
        start: The starting state. By default the model's initial state or, inside
            `initial_state` itself, its field `y0`.
        t: The clock is held at this time, so no dose is given. With `inf`, it runs on from 0,
            through every dose and switch.
        rtol: As for `simulate`. The tolerances of an enclosing solve do not carry over.
        atol: As for `simulate`.
        max_steps: As for `simulate`.

    Returns:
        One value for each state. Under a JAX transform they are NaN if there is no steady state.

    Raises:
        SolveError: If there is no steady state, outside a JAX transform.

    Example:
        >>> import jaxest as jx
        >>> print(jx.steady_state(jx.models.Logistic(K=100.0)).round(3))
        [100.]
    """
    layout, arrays = layout_and_arrays(model)
    if not dynamics_of(layout).is_integrated:
        raise InputError(f"steady_state needs an ODE, but {type(model).__name__} is not one.")
    if np.ndim(t := as_floats(t)):
        raise InputError(f"t must be one time; got {t.size}.")
    settings = make_settings(solver=AutomaticStiff(), rtol=rtol, atol=atol, max_steps=max_steps)
    kind = _FromState if not is_traced(t) and t == np.inf else _ClockStopped
    # Fields that the equations ignore are blanked, so that they get no sensitivity equations.
    used = zip(arrays, _dynamic_fields(kind, layout))
    blanked = tuple(array if needed else np.zeros(array.shape) for array, needed in used)
    system = kind(layout, blanked, np.zeros(()), _start(layout.build(arrays), start), t)  # pyright: ignore
    state, outcome = _settle(system, settings.replace(steady=True))
    if not under_transform(state) and (status := Status(int(outcome.status))):
        raise SolveError(f"No steady state was found: {status.explanation}")
    return state


@jax.jit
def _settle(system: _FromState, settings: Settings) -> tuple[Array, Outcome]:
    states, outcome = solve_along(system, jnp.array([jnp.inf]), settings)
    return states[0, 0], outcome


def _start(model: Model, start: StateValues | None) -> Array:
    if start is None and not calls.is_starting(model):
        return calls.initial_state(model)
    given = getattr(model, "y0", None) if start is None else start
    if given is None:
        raise InputError(
            f"Inside {type(model).__name__}.initial_state, steady_state needs a state to start "
            "from. Pass `start=(...)`, or give the model a field `y0`."
        )
    return calls.state_vector(model, "steady_state's start", lambda: given)


@functools.lru_cache(maxsize=256)
def _dynamic_fields(kind: type[_FromState], layout: Layout) -> tuple[bool, ...]:
    def dynamics(arrays: tuple[Array, ...]) -> object:
        zero, start = jnp.zeros(()), jnp.zeros(len(calls.state_names(layout.build(arrays))))
        return kind(layout, arrays, zero, start, zero).probe()

    return fields_used(layout, dynamics)
