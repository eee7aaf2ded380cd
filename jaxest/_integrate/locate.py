"""Finds the next time at which a switch is passed. Times count from t0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays import select
from .._dynamics import crossing, sliding
from .._dynamics.mode import Discrete, Mode
from .._dynamics.switches.held import Gaps
from .._dynamics.switches.intervals import Enclosure
from .._dynamics.system import ModelSystem
from .._dynamics.times import nudge

_SAMPLES = 8
"""Watched switches are read at this many points of each step, so that brief excursions are seen."""
_CLEAR = 16
"""A gap loses its margin once it is this many times below zero, lest margins grow at each return."""
_FINEST = 1e-18
"""Near t = 0 floats are very dense, so a search ends at this share of the step or the span."""
_UNDECIDED = 1e-13
"""Over an interval this short, as a share of the time, a switch is judged by its end alone."""
_PATIENCE = 16
"""That share doubles each time this many intervals were so judged, as at a flat tangency."""
_MOST_INTERVALS = 5000
"""A longer search is broken off, and goes on once the solver has caught up with it."""


def next_in_time(
    system: ModelSystem, discrete: Discrete, t: Array, y: Array, span: Array, horizon: Array
) -> Array:
    """When a switch that the state does not move is next passed; infinity if not by `horizon`."""
    switches = system.switches
    if switches is None or switches.count == switches.watched:
        return jnp.array(jnp.inf)
    waits = crossing.waiting_times(system, system.t0 + t, y, jnp.zeros_like(y), discrete.mode)
    known = jnp.where(switches.is_affine[None] & ~jnp.isnan(waits), waits, jnp.inf)
    time = t + jnp.maximum(jnp.min(known), 0)
    if not switches.is_curved.any():
        return time
    return jnp.minimum(
        time, _first_curved(system, discrete, t, y, span, jnp.minimum(time, horizon))
    )


def switch_after(system: ModelSystem, t: Array, y: Array, span: Array) -> tuple[Array, Mode]:
    """`next_in_time` outside a solve, and the mode until then. No switch may lie at `t` itself."""
    switches = system.switches
    assert switches is not None
    mode, no_gaps = Mode.undecided(switches), jnp.zeros((2, switches.count))
    sides = switches.updated(system.point(system.t0 + t, y), mode.sides, no_gaps)[0]
    mode = mode._replace(sides=sides)
    discrete = Discrete(mode, no_gaps, jnp.zeros(0, bool), jnp.zeros(0), jnp.array(False))
    return next_in_time(system, discrete, t, y, span, span), mode


class _March(NamedTuple):
    start: Array
    """No switch is passed up to here."""
    width: Array
    end: Array
    is_passed: Array
    """Whether one is known to have been passed at `end`."""
    undecided: Array
    intervals: Array


def _first_curved(
    system: ModelSystem, discrete: Discrete, t: Array, y: Array, span: Array, end: Array
) -> Array:
    """March forward over intervals that are proved free, halving any that is not."""
    switches, mode, t0 = system.switches, discrete.mode, system.t0
    assert switches is not None

    def shortest(t: Array) -> Array:
        return nudge(jnp.abs(t0) + t) + _FINEST * span

    def is_open(march: _March) -> Array:
        return march.end - march.start > jnp.where(march.is_passed, shortest(march.end), 0)

    def advance(march: _March) -> _March:
        start = march.start
        width = jnp.minimum(march.width, (march.end - start) * jnp.where(march.is_passed, 0.5, 1))
        stop = jnp.minimum(start + jnp.maximum(width, shortest(start) / 2), march.end)
        times = Enclosure(system.clock(t0 + start), system.clock(t0 + stop))
        largest = switches.largest_gaps(times, system.point(t0, y), mode.sides)
        at_stop = system.gaps(t0 + stop, y, mode)
        is_passed = jnp.any(switches.is_curved[None] & (at_stop > discrete.margins))
        is_free = jnp.all((largest <= discrete.margins) | jnp.isnan(at_stop))
        finest = _UNDECIDED * (start + span) * 2.0 ** (march.undecided // _PATIENCE)
        is_short = width <= jnp.maximum(finest, shortest(start))
        moves = ~is_passed & (is_free | is_short)
        return _March(
            start=jnp.where(moves, stop, start),
            width=width * jnp.where(moves, 2, 0.5),
            end=jnp.where(is_passed, stop, march.end),
            is_passed=march.is_passed | is_passed,
            undecided=march.undecided + (moves & ~is_free),
            intervals=march.intervals + 1,
        )

    none = jnp.array(0)
    first = _March(t, jnp.where(span > 0, span, 1), end, jnp.array(False), none, none)
    march = lax.while_loop(lambda m: is_open(m) & (m.intervals < _MOST_INTERVALS), advance, first)
    return jnp.where(is_open(march), march.start, jnp.where(march.is_passed, march.end, jnp.inf))


class Search(NamedTuple):
    time: Array
    is_found: Array
    is_resolved: Array
    """Whether the samples were close enough to follow every gap."""
    margins: Gaps


def first_in_step(
    system: ModelSystem,
    discrete: Discrete,
    path: Callable[[Array], Array],
    start: Array,
    end: Array,
    is_kept: Array,
) -> Search:
    """Follow a step's `path` to the first threshold that the state passes, or else to its end."""
    assert system.switches is not None
    watched = system.switches.watched

    def excess(t: Array) -> Gaps:
        return sliding.excess(system, system.t0 + t, path(t), discrete.mode)[:, :watched]

    def still_needed(margins: Gaps, lowest: Gaps) -> Gaps:
        return jnp.where(is_kept & (lowest < -_CLEAR * margins), 0, margins)

    grid = end - (end - start) * np.linspace(1, 0, _SAMPLES + 1)
    values, margins = jax.vmap(excess)(grid[1:]), discrete.margins[:, :watched]
    passed = jnp.any(values > margins[None], axis=(1, 2))
    found, first = is_kept & jnp.any(passed), jnp.argmax(passed)
    earlier = (np.arange(_SAMPLES) < first) | ~found
    margins = still_needed(margins, jnp.min(jnp.where(earlier[:, None, None], values, 0), axis=0))

    def is_wide(bracket: tuple[Array, Array, Gaps]) -> Array:
        low, high, _ = bracket
        return found & (high - low > nudge(jnp.abs(system.t0) + high) + _FINEST * (end - start))

    def halve(bracket: tuple[Array, Array, Gaps]) -> tuple[Array, Array, Gaps]:
        low, high, margins = bracket
        middle = (low + high) / 2
        gaps = excess(middle)
        is_past = jnp.any(gaps > margins)
        return select(is_past, (low, middle, margins), (middle, high, still_needed(margins, gaps)))

    _, root, margins = lax.while_loop(is_wide, halve, (grid[first], grid[first + 1], margins))
    # Third differences as large as the gap itself mean that it varies faster than the samples.
    roughness = jnp.max(jnp.abs(jnp.diff(values, 3, axis=0)), axis=0)
    is_rough = roughness > 0.5 * jnp.max(jnp.abs(values), axis=0)
    margins = jnp.concatenate([margins, discrete.margins[:, watched:]], axis=1)
    return Search(jnp.where(found, root, end), found, ~jnp.any(is_rough), margins)
