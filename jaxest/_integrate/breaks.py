"""The breaks of a solve: times, known in advance, at which it must stop and restart."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._dynamics.structure import timing_fields
from .._dynamics.system import ModelSystem
from .._dynamics.times import nudge, time_tolerance

_SHAKE = 1e-11
_GOLDEN = (5**0.5 - 1) / 2


class BreakQueue(NamedTuple):
    crossed: Bool[Array, " breaks"]
    index: Array
    """The next break. Ties go by index."""
    time: Array
    """Its time since t0, or infinity."""
    window: tuple[Array, Array]
    """The model's times that lie strictly between the breaks on either side."""


def first_break_queue(system: ModelSystem) -> BreakQueue:
    return break_queue(system, system.break_times() < system.t0 - time_tolerance(system.t0))


def break_queue(system: ModelSystem, crossed: Array) -> BreakQueue:
    times = system.break_times()
    ahead = jnp.where(crossed, jnp.inf, times)
    last, following = jnp.max(jnp.where(crossed, times, -1e300)), jnp.min(ahead)
    bounded = jnp.minimum(following, 1e300)
    window = (last + nudge(last), bounded - nudge(bounded))
    return BreakQueue(crossed, jnp.argmin(ahead), following - system.t0, window)


def sides(system: ModelSystem, now: BreakQueue) -> tuple[Array, Array, tuple[Array | None, ...]]:
    """The times just before and just after the next break, and the shake that they hold for.

    The vector field changes at the first of the breaks that coincide even when shaken.
    """
    size = jnp.abs(system.t0) + now.time
    shake = _shake(system, now.index, size)
    arrays = tuple(a if b is None else a + b for a, b in zip(system.arrays, shake))
    times = ModelSystem(system.layout, arrays, system.t0).break_times()
    tied = jnp.abs(times - times[now.index]) <= time_tolerance(size)
    first = jnp.min(jnp.where(tied, times, jnp.inf))
    last = jnp.max(jnp.where(tied, times, -jnp.inf))
    after = last + nudge(last)
    return jnp.where(jnp.any(tied & now.crossed), after, first - nudge(first)), after, shake


def _shake(system: ModelSystem, index: Array, size: Array) -> tuple[Array | None, ...]:
    """Tiny, unequal changes to the parameters behind breaks that coincide with break `index`.

    One pulse may end just as another begins. Only once they are apart can the change in the vector
    field be shared out between their times.
    """
    layout, structure = system.layout, system.structure
    if not structure.switches or structure.breaks < 2:
        return (None,) * len(system.arrays)

    def times_of(arrays: tuple[Array, ...]) -> Array:
        return ModelSystem(layout, arrays, system.t0).break_times()

    times, pull_back = jax.vjp(times_of, system.arrays)
    tied = jnp.abs(times - times[index]) <= time_tolerance(size)
    (slopes,) = pull_back(jnp.where(tied & (jnp.sum(tied) > 1), _unequal(range(times.size)), 0))

    def shake(slope: Array, slots: range) -> Array:
        moves = jnp.isfinite(slope) & (slope != 0)
        amounts = (_SHAKE * size + 1e-200) * _unequal(slots).reshape(slope.shape) ** 2
        return jnp.where(moves, amounts / jnp.where(moves, jnp.abs(slope), 1), 0)

    parts = zip(slopes, layout.fields, timing_fields(layout))
    return tuple(shake(slope, field.slots) if timing else None for slope, field, timing in parts)


def _unequal(numbers: range) -> np.ndarray:
    """Well-spread values between 1 and 2, no two of which have a simple ratio."""
    return 2 ** ((np.array(numbers) + 1) * _GOLDEN % 1)
