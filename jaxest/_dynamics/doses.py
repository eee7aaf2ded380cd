"""Breaks: the times, known in advance, of a model's doses and declared jumps."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from . import calls, jumps
from .times import time_tolerance

if TYPE_CHECKING:
    from .system import ModelSystem


def break_times(system: "ModelSystem", padded: bool = True) -> Float[Array, " breaks"]:
    """Declared jumps, then each dose's starts and, if any, its ends.

    With `padded`, a dose of nothing before t0 is put at infinity, where it is never reached.
    """
    if not system.structure.breaks:
        return jnp.zeros(0)
    pieces = [jumps.jump_times(system.model)]
    for dose, lasting in zip(jumps.doses(system.model), system.structure.lasting):
        counts = (dose.amount != 0) | (dose.time >= system.t0)
        start = jnp.where(counts, dose.time, jnp.inf) if padded else dose.time
        pieces += [start, start + _duration(dose)] if lasting else [start]
    return jnp.concatenate(pieces)


def crossed_at_start(system: "ModelSystem") -> Bool[Array, " breaks"]:
    times, passed = break_times(system), system.resumes_after
    earlier = times < system.t0 - time_tolerance(system.t0)
    return earlier if passed is None else earlier | (times <= passed)


def are_valid(system: "ModelSystem") -> Array:
    valid = ~jnp.any(jnp.isnan(break_times(system)))
    for dose in jumps.doses(system.model):
        timely = dose.time >= system.t0 - time_tolerance(system.t0)
        if system.resumes_after is not None:
            timely |= dose.time <= system.resumes_after
        possible = timely & (dose.duration >= 0) & jnp.isfinite(dose.amount)
        valid &= jnp.all((dose.amount == 0) | possible)
    return valid


def initial_rates(system: "ModelSystem") -> Float[Array, " infused"]:
    """The rates of the infusions that are running at t0. Only a resumed solve has any."""
    count = len(system.structure.infused)
    if not count or system.resumes_after is None:
        return jnp.zeros(count)
    return _given(system, jnp.array(-1), crossed_at_start(system))[1]


def with_infusions(system: "ModelSystem", slope: Array, y: Array) -> Array:
    """The slope of all states, the hidden rates included, from that of the model's own."""
    infused = system.structure.infused
    for state, rate in zip(infused, y[slope.size :]):
        slope += _only_at(state, slope.size, rate)
    return jnp.concatenate([slope, jnp.zeros(len(infused))]) if infused else slope


def dosed(system: "ModelSystem", index: Array, crossed: Array, y: Array) -> Array:
    """The state after the bolus at break `index`, with the rates of the running infusions."""
    if not system.structure.lasting:
        return y
    boluses, rates = _given(system, index, crossed)
    y = system.visible(y)
    for state, amount in boluses:
        y += _only_at(state, y.size, amount)
    return jnp.concatenate([y, rates])


def changes(system: "ModelSystem", briefest: ArrayLike) -> Float[Array, "2 breaks states"]:
    """What each break adds to the model's states, and to their rates of infusion.

    An infusion that lasts no longer than `briefest` counts as a bolus.
    """
    states = len(calls.state_names(system.model))
    pieces = [jnp.zeros((2, system.structure.jump_times, states))]
    for dose, lasting in zip(jumps.doses(system.model), system.structure.lasting):
        lasts = _duration(dose) > briefest
        rate = jnp.where(lasts, dose.amount / jnp.where(lasts, _duration(dose), 1), 0)
        rows = jnp.stack([jnp.where(lasts, 0, dose.amount), rate])
        if lasting:
            rows = jnp.hstack([rows, jnp.stack([jnp.zeros_like(rate), -rate])])
        pieces.append(jnp.where((np.arange(states) == dose.state)[None, None], rows[..., None], 0))
    return jnp.concatenate(pieces, axis=1)


def _given(
    system: "ModelSystem", index: Array, crossed: Array
) -> tuple[list[tuple[int, Array]], Array]:
    """Each dose's state and what it gets at break `index`; and the rate into each infused state."""
    structure = system.structure
    boluses, rates, first = [], jnp.zeros(len(structure.infused)), structure.jump_times
    for dose, lasting in zip(jumps.doses(system.model), structure.lasting):
        rows = dose.time.size
        due = first + np.arange(rows) == index
        if lasting:
            duration = _duration(dose)
            started, ended = crossed[first : first + 2 * rows].reshape(2, rows)
            running = started & ~ended & (duration > 0)
            rate = jnp.where(running, dose.amount / jnp.where(running, duration, 1), 0)
            rates += _only_at(structure.infused.index(dose.state), rates.size, jnp.sum(rate))
            due &= duration == 0
        boluses.append((dose.state, jnp.sum(jnp.where(due, dose.amount, 0))))
        first += rows * (1 + lasting)
    return boluses, rates


def _duration(dose: jumps.DoseRows) -> Array:
    """The durations as the clock resolves them, so that an infusion delivers its whole amount."""
    resolved = dose.duration > 2 * time_tolerance(dose.time)
    return jnp.where(resolved, (dose.time + dose.duration) - dose.time, 0)


def _only_at(index: int, size: int, amount: Array) -> Array:
    """A vector with one entry, made without the scatter that would break up a loop kernel."""
    return jnp.where(np.arange(size) == index, amount, 0)
