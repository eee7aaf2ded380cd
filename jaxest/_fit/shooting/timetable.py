"""When an experiment's doses and switches in time fall, found as the solver finds them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._dynamics import doses
from ..._dynamics.equations import equations_of
from ..._dynamics.mode import Mode
from ..._dynamics.system import timing_fields
from ..._dynamics.times import RELATIVE_TOLERANCE
from ..._integrate.locate import switch_after
from ..._problem.packed import Experiments, PackedProblem
from .mesh import Leaf

MOST_SWITCHES = 20_000
"""In one experiment. Each costs several intervals, so this bounds the memory of the splines."""
_CHUNK = 250
"""The switches that one call finds in each experiment."""
_RESOLUTION = 300
"""Times within this many tolerances of each other count as one. Quadrature needs that much room."""
_SAME_SLOPE = 1e-9
"""Slopes that differ by less than this share on the two sides of a switch differ by rounding."""


class Timetable(NamedTuple):
    """One experiment's interruptions, in times since t0. Some may lie outside the data."""

    breaks: Float[np.ndarray, " breaks"]
    has_effect: Bool[np.ndarray, " breaks"]
    """False for a dose of nothing."""
    is_bolus: Bool[np.ndarray, " breaks"]
    switches: Float[np.ndarray, " switches"]
    is_jump: Bool[np.ndarray, " switches"]
    """Whether the vector field jumps there, and does not merely bend."""

    @property
    def is_complete(self) -> bool:
        return self.switches.size <= MOST_SWITCHES


class Timing(NamedTuple):
    """How the unknowns bear on the timetables of a problem."""

    values: Float[np.ndarray, " unknowns"]
    """The model's own values where they may move a switch, and else those of `generic`."""
    generic: Float[np.ndarray, " unknowns"]
    """Random values, at which no dose or jump vanishes by chance."""
    state: Float[np.ndarray, " states"]
    """Likewise a state."""
    moves_jumps: Bool[np.ndarray, " unknowns"]
    """Splines hold these at their start, since their corners cannot follow."""

    def timetables(self, packed: PackedProblem, x: Leaf | None = None) -> list[Timetable]:
        """For each experiment; with the jumps where the unknowns `x` put them, if those are given."""
        values = self.values
        if x is not None:
            values = np.where(self.moves_jumps, packed.box.to_natural(np.asarray(x)), values)
        (times, effect, bolus, _), (_, may_effect, may_bolus, _) = jax.device_get(
            [_breaks(packed, jnp.asarray(own)) for own in (values, self.generic)]
        )
        found = _all_switches(packed, values, self.state)
        spans = np.asarray(packed.experiments.times)[:, -1] - np.asarray(packed.experiments.t0)
        due = found.time < spans[:, None]
        rows = zip(np.asarray(found.time), np.asarray(found.is_jump), due)
        switches = [(time[keep], is_jump[keep]) for time, is_jump, keep in rows]
        breaks = zip(times, effect | may_effect, bolus | may_bolus)
        return [Timetable(*own, *others) for own, others in zip(breaks, switches)]


def find_timing(
    packed: PackedProblem, values: np.ndarray, samples: np.ndarray, state: np.ndarray
) -> Timing:
    """`samples` are a few random values of the unknowns, in rows."""
    may_move = timing_unknowns(packed)
    moves, unknowns = np.zeros(values.size, bool), np.asarray(packed.experiments.unknowns)
    # A switch may lie outside the data at the model's own values, so the samples are tried too.
    mixed = np.where(may_move, values, samples[0])
    for own in (mixed, *samples) if may_move.any() else ():
        local = np.asarray(_breaks(packed, jnp.asarray(own))[-1])
        local = local | _all_switches(packed, own, state, _CHUNK).moved_by.any(axis=1)
        moves[unknowns[local & (unknowns >= 0)]] = True
    return Timing(mixed, samples[0], state, moves & may_move)


def timing_unknowns(packed: PackedProblem) -> Bool[np.ndarray, " unknowns"]:
    """Whether each fills a field on which a break, or a switch of any kind, depends."""
    fields, experiments = packed.layout.fields, packed.experiments
    slots = [
        s for field, used in zip(fields, timing_fields(packed.layout)) if used for s in field.slots
    ]
    sources = np.asarray(experiments.assignment.sources)
    sources = sources[:, np.isin(experiments.assignment.slots, slots)]
    rows, columns = np.nonzero(sources >= 0)
    unknowns = np.asarray(experiments.unknowns)[rows, sources[rows, columns]]
    return np.isin(np.arange(packed.box.is_log.size), unknowns)


def resolution(t0: Leaf | float, span: Leaf | float) -> Leaf | float:
    """The shortest time between two corners of a spline."""
    return _RESOLUTION * tolerance(t0, span)


def tolerance(t0: Leaf | float, elapsed: Leaf | float) -> Leaf | float:
    """`time_tolerance` as the solver applies it to a time since t0, but for NumPy too."""
    return RELATIVE_TOLERANCE * (abs(t0) + elapsed)


@eqx.filter_jit
def _breaks(packed: PackedProblem, values: Array) -> tuple[Array, ...]:
    """Each break's time, whether it has an effect and is a bolus; and which locals move any."""

    def one(experiment: Experiments) -> tuple[Array, ...]:
        def times(local: Array) -> Array:
            return doses.break_times(packed.system(experiment, local), padded=False)

        local, t0 = packed.local(experiment, values), experiment.t0
        system = packed.system(experiment, local)
        boluses, rates = doses.changes(system, resolution(t0, experiment.times[-1] - t0))
        is_bolus = jnp.any(boluses != 0, axis=1)
        is_declared = jnp.arange(len(boluses)) < system.structure.jump_times
        has_effect = is_declared | is_bolus | jnp.any(rates != 0, axis=1)
        moved_by = jnp.any((jax.jacfwd(times)(local) != 0) & has_effect[:, None], axis=0)
        return times(local) - t0, has_effect, is_bolus, moved_by

    return lax.map(one, packed.experiments)


class _Switches(NamedTuple):
    time: Float[Leaf, "*experiments switches"]
    """Infinite after the first that lies beyond the data."""
    is_jump: Bool[Leaf, "*experiments switches"]
    moved_by: Bool[Leaf, "*experiments switches locals"]
    """The unknowns that move each jump."""


def _all_switches(
    packed: PackedProblem, values: np.ndarray, state: np.ndarray, most: int = MOST_SWITCHES + 1
) -> _Switches:
    t0, (count, unknowns) = np.asarray(packed.experiments.t0), packed.experiments.unknowns.shape
    chunks = [
        _Switches(np.zeros((count, 0)), np.zeros((count, 0), bool), np.zeros((count, 0, unknowns)))
    ]
    switches = equations_of(packed.layout).switches
    if switches is None or switches.count == switches.watched:
        return chunks[0]
    # From just before t0, so that a switch which lies there shows what moves it.
    since = -2 * resolution(t0, np.asarray(packed.experiments.times)[:, -1] - t0)
    while np.isfinite(since).any() and (len(chunks) - 1) * _CHUNK < most:
        chunks.append(
            jax.device_get(_next_switches(packed, *map(jnp.asarray, (values, state, since))))
        )
        since = chunks[-1].time[:, -1]
    time, is_jump, moved_by = (np.concatenate(parts, axis=1) for parts in zip(*chunks))
    return _Switches(time, is_jump, moved_by != 0)


@eqx.filter_jit
def _next_switches(packed: PackedProblem, values: Array, state: Array, since: Array) -> _Switches:
    def one(own: tuple[Experiments, Array]) -> _Switches:
        experiment, since = own
        local, span = packed.local(experiment, values), experiment.times[-1] - experiment.t0
        none = _Switches(jnp.array(jnp.inf), jnp.array(False), jnp.zeros(local.size, bool))

        def advance(t: Array, _: None) -> tuple[Array, _Switches]:
            found = lax.cond(
                t < span, lambda: _next_switch(packed, experiment, local, state, t), lambda: none
            )
            return found.time, found

        return lax.scan(advance, since, length=_CHUNK)[1]

    return lax.map(one, (packed.experiments, since))


def _next_switch(
    packed: PackedProblem, experiment: Experiments, local: Array, state: Array, t: Array
) -> _Switches:
    system, t0 = packed.system(experiment, local), experiment.t0
    switches, y, span = system.switches, system.at_state(state)[:, 0], experiment.times[-1] - t0
    assert switches is not None
    step = jnp.asarray(resolution(t0, span))
    time, before = switch_after(system, t + step, y, span)
    sides = switch_after(system, time + step, y, span)[1].sides
    passed = ~switches.is_watched & (sides != before.sides)
    after = before._replace(sides=jnp.where(passed, sides, before.sides))

    def slope(mode: Mode) -> tuple[Array, Array]:
        """The slope, and how far rounding may have moved it."""
        value, rate = jax.jvp(lambda t: system.held_slope(t, y, mode), (t0 + time,), (step,))
        return value, _SAME_SLOPE * jnp.abs(value) + jnp.abs(rate)

    def gaps(local: Array) -> Array:
        return packed.system(experiment, local).gaps(t0 + time, y, before)

    (left, left_error), (right, right_error) = slope(before), slope(after)
    is_jump = jnp.isfinite(time) & ~jnp.all(jnp.abs(left - right) <= left_error + right_error)
    moves = (jnp.abs(jax.jacfwd(gaps)(local)) > 0) & passed[None, :, None]
    return _Switches(time, is_jump, is_jump & jnp.any(moves, axis=(0, 1)))
