"""Calls into the parts of a model that interrupt it: jump times, doses and events."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import is_traced
from .._errors import InputError, unknown_name
from .._model.base import Dose, Event, Model
from . import calls
from .user_code import call_user_code

_Entry = TypeVar("_Entry", Dose, Event)


class QueuedEvent(Event):
    """An event with the options that SBML has. A plain `Event` behaves as their defaults say."""

    priority: Callable[[Array, Array], ArrayLike] | None = None
    """Of the events that are due, the one with the highest value goes first."""
    persistent: bool = True
    """Whether it still happens if another event makes its condition false first."""
    may_fire_at_start: bool | Callable[[], Array] = False
    """Whether it fires if its condition is positive at t0. A function is called once in a solve."""
    assignment: Callable[[Array, Array, Array], Array] | None = None
    """In place of `action`: the new state from `(t, y, the state when it was triggered)`."""
    remembers: tuple[int, ...] = eqx.field(static=True, default=())
    """The entries of that earlier state which `assignment` reads."""


class DoseRows(NamedTuple):
    """One `Dose`, with its three columns broadcast to one length."""

    state: int
    time: Float[Array, " rows"]
    amount: Float[Array, " rows"]
    duration: Float[Array, " rows"]
    may_last: bool
    """False if every duration is a literal zero."""


def jump_times(model: Model) -> Float[Array, " times"]:
    """The times at which the model says that it may jump, in no particular order."""
    declared = call_user_code(model, "jump_times", getattr(model, "jump_times"))  # noqa: B009
    where = f"{type(model).__name__}.jump_times"
    pieces = [None] if declared is None else jax.tree.leaves(declared)
    return jnp.concatenate([jnp.zeros(0), *(calls.floats(where, one).ravel() for one in pieces)])


def doses(model: Model) -> list[DoseRows]:
    return [_rows(model, dose) for dose in _listed(model, "doses", Dose)]


def events(model: Model) -> list[QueuedEvent]:
    return [
        event if isinstance(event, QueuedEvent) else QueuedEvent(event.condition, event.action)
        for event in _listed(model, "events", Event)
    ]


def condition(model: Model, event: Event, t: Array, y: Array) -> Float[Array, ""]:
    label = "events (a condition)"
    where = f"{type(model).__name__}.{label}"
    returned = call_user_code(model, label, event.condition, t, y)
    if isinstance(returned, bool) or getattr(returned, "dtype", None) == np.bool_:
        raise InputError(
            f"{where} must return a number that crosses zero upwards, not True or False. Write "
            "`y[0] - level` in place of `y[0] > level`."
        )
    value = calls.floats(where, returned)
    if value.size != 1:
        raise InputError(f"{where} must return one number; got {value.size}. Use one Event each.")
    return value.reshape(())


def action(model: Model, event: QueuedEvent, t: Array, y: Array, triggered: Array) -> Array:
    if event.assignment is not None:
        return event.assignment(t, y, triggered)
    return calls.state_vector(model, "events (an action)", event.action, t, y)


def _listed(model: Model, label: str, kind: type[_Entry]) -> list[_Entry]:
    returned = call_user_code(model, label, getattr(model, label))
    entries = [returned] if isinstance(returned, kind) else returned
    if not isinstance(entries, list | tuple) or not all(isinstance(e, kind) for e in entries):
        raise InputError(
            f"{type(model).__name__}.{label} must return a list of jx.{kind.__name__}; got "
            f"{returned!r}."
        )
    return list(entries)


def _rows(model: Model, dose: Dose) -> DoseRows:
    names = calls.state_names(model)
    if dose.state not in names:
        raise unknown_name("state to dose", dose.state, names)
    where = f"{type(model).__name__}.doses"
    columns = [calls.floats(where, one).ravel() for one in (dose.time, dose.amount, dose.duration)]
    sizes = [column.size for column in columns]
    if len(set(sizes) - {1}) > 1:
        raise InputError(
            f"The dose into {dose.state!r} has {sizes[0]} times, {sizes[1]} amounts and "
            f"{sizes[2]} durations. Give one of each for every dose, or one for all."
        )
    may_last = is_traced(dose.duration) or bool(np.any(np.asarray(dose.duration)))
    time, amount, duration = jnp.broadcast_arrays(*columns)
    return DoseRows(names.index(dose.state), time, amount, duration, may_last)
