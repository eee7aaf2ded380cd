"""Gradients by the adjoint equations, under their own error control and in bounded memory.

The adjoint λ(t) is the derivative of the cost by the state at t. Backwards in time it obeys
λ' = (∂f/∂y)ᵀ λ, and the gradient μ' = (∂f/∂p)ᵀ λ (Cao, Li, Petzold and Serban, SIAM J. Sci. Comput.
24, 2003). Each measurement adds to λ, and each crossing passes both through its transpose.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._dynamics.system import ModelSystem, State
from .._dynamics.times import time_tolerance
from .._integrate.recording import Piece, PieceStart, Recorder, Recording
from .._integrate.settings import Settings
from .._integrate.solve import solve
from .._linalg.dense import put
from .._linalg.tables import entry
from .adjoint_system import AdjointSystem
from .directions import parameter_sizes
from .through_steps import Reverse

_BASE, _LEVELS = 16, 5
"""Checkpoints are kept like the digits of a number, so that n pieces cost n log n to go back over."""
_ACCURACY = 1e-2
"""The absolute tolerance of the adjoint, as a share of rtol times the cost's own scale."""
_LEAST_SCALE = 1e-9
_MOST_DRIFT = 1e-4
"""At rest, a gradient that would change by this share while the time doubled has no limit."""
_WIDEST_RANGE = 1e10
"""A backward solve cannot resolve steps that are shorter than its length by more than this."""


class _Sweep(NamedTuple):
    z: Float[Array, " rows"]
    """λ, followed by μ."""
    remaining: Array
    """How many of the measurements are yet to be added."""
    scale: Array
    """The most that the cost would change if a measured state doubled."""
    peak: Float[Array, " states"]
    diverges: Bool[Array, " rows"]
    """Whether an entry went on growing beside a steady state, so that it has no value."""


class _Walk(NamedTuple):
    """The way forward to the end of the solve, and then back over its pieces."""

    number: Array
    """Of the piece that is solved next."""
    checkpoint: PieceStart
    wanted: Array
    """The piece that is swept next. It is -1 once all have been, and huge until the last is known."""
    kept: PieceStart
    numbers: Array
    """Those of the `kept` checkpoints."""
    recording: Recording
    sweep: _Sweep


def pull_back(
    point: tuple[ModelSystem, Array, Settings], like: ModelSystem, cotangents: Array
) -> ModelSystem:
    """The gradient of the sum of `cotangents` times the states, by the leaves that `like` has.

    If any solve fails, it is NaN.
    """
    system, times, settings = point
    moves = jax.tree.map(lambda leaf: leaf is not None, like, is_leaf=lambda leaf: leaf is None)
    moving, fixed = eqx.partition(system, moves)
    numbers, restore = ravel_pytree(moving)

    def system_at(numbers: Array) -> ModelSystem:
        return eqx.combine(restore(numbers), fixed)

    def initial(numbers: Array) -> State:
        moved = system_at(numbers)
        return moved.initial() if like.t0 is None else moved.initial_seen_from(system.t0)

    z, pull_initial = jax.vjp(initial, numbers)
    settings = settings.replace(stiff_fallback=True)
    backward = _Backward(system_at, numbers, times - system.t0, cotangents[..., 0], settings)
    found = backward.walk(Recorder(system, times, settings), z)
    return restore(found[len(z) :] + pull_initial(found[: len(z), None])[0])


@dataclasses.dataclass
class _Backward:
    """One backward pass. It lives only while a program is traced, and its times count from t0."""

    system_at: Callable[[Array], ModelSystem]
    numbers: Array
    times: Array
    cotangents: Float[Array, "times states"]
    settings: Settings

    def walk(self, recorder: Recorder, z: State) -> Array:
        first, recording = recorder.first(z)
        slots = _BASE * _LEVELS
        kept = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *jnp.shape(leaf))), first)
        zeros, zero = jnp.zeros(len(z) + self.numbers.size), jnp.array(0)
        remaining = jnp.array(self.times.size)
        sweep = _Sweep(zeros, remaining, jnp.zeros(()), jnp.zeros(len(z)), zeros.astype(bool))

        def advance(walk: _Walk) -> _Walk:
            piece = recorder.piece(walk.checkpoint, walk.recording)
            is_swept = piece.is_last | (walk.number == walk.wanted)
            sweep = lax.cond(is_swept, self._swept, lambda _, same: same, piece, walk.sweep)
            wanted = jnp.where(is_swept, walk.number - 1, walk.wanted)
            slot = _slot(walk.number + 1)
            kept = jax.tree.map(lambda all, one: put(all, slot, one), walk.kept, piece.following)
            numbers = put(walk.numbers, slot, walk.number + 1)
            nearest = jnp.argmax(jnp.where(numbers <= wanted, numbers, -1))
            checkpoint = jax.tree.map(lambda leaf: entry(leaf, nearest), kept)
            wanted = jnp.where(jnp.isnan(sweep.z[0]), -1, wanted)
            return _Walk(
                numbers[nearest], checkpoint, wanted, kept, numbers, piece.recording, sweep
            )

        walk = _Walk(zero, first, jnp.array(2**62), kept, jnp.zeros(slots, int), recording, sweep)
        # With one comparison alone, XLA would spend seconds looking for a trip count.
        sweep = lax.while_loop(lambda w: (w.wanted >= 0) & (w.number >= 0), advance, walk).sweep
        return jnp.where(sweep.diverges, jnp.nan, sweep.z)

    def _swept(self, piece: Piece, sweep: _Sweep) -> _Sweep:
        """From just after a piece back to its start, with the measurements on the way."""
        system, recording, end = self.system_at(self.numbers), piece.recording, piece.end
        z = jnp.where(piece.following.position.status == 0, sweep.z, jnp.nan)
        start = recording.edges[0]
        if piece.crossing is not None:
            z = lax.cond(piece.crosses, self._uncrossed, lambda _, same: same, piece, z)
        peak = jnp.maximum(sweep.peak, end.scales.peak[:, 0])

        def latest(sweep: _Sweep) -> Array:
            return jnp.where(sweep.remaining > 0, self.times[sweep.remaining - 1], -jnp.inf)

        def is_due(t: Array, sweep: _Sweep) -> Array:
            """A measurement at a crossing sees the state after it."""
            return latest(sweep) + time_tolerance(jnp.abs(system.t0) + jnp.minimum(t, end.t)) >= t

        def measure(t: Array, sweep: _Sweep) -> tuple[Array, _Sweep]:
            added = entry(self.cotangents, sweep.remaining - 1)
            state = recording.state_at(jnp.minimum(t, end.t))
            scale = jnp.maximum(sweep.scale, jnp.max(jnp.abs(added * state)))
            z = sweep.z + jnp.pad(added, (0, self.numbers.size))
            return t, sweep._replace(z=z, remaining=sweep.remaining - 1, scale=scale)

        def integrate(t: Array, sweep: _Sweep) -> tuple[Array, _Sweep]:
            stop = jnp.maximum(latest(sweep), start)
            early = recording.edges[jnp.minimum(recording.steps, 32)] - start
            stop = jnp.where(t - start > _WIDEST_RANGE * early, jnp.maximum(stop, 1e-4 * t), stop)
            stop = jnp.where(jnp.isinf(t), end.t, jnp.where(stop < t, stop, start))
            return stop, self._solved(piece, sweep, t, stop)

        def is_unfinished(both: tuple[Array, _Sweep]) -> Array:
            return ((both[0] > start) | is_due(*both)) & ~jnp.isnan(both[1].z[0])

        t = jnp.where(piece.is_last & jnp.isinf(self.times[-1]), jnp.inf, end.t)
        return lax.while_loop(
            is_unfinished,
            lambda both: lax.cond(is_due(*both), measure, integrate, *both),
            (t, sweep._replace(z=z, peak=peak)),
        )[1]

    def _solved(self, piece: Piece, sweep: _Sweep, t: Array, stop: Array) -> _Sweep:
        """The adjoint at `stop`. From an infinite `t`, it comes to rest beside the steady state."""
        system = self.system_at(self.numbers)
        adjoint = AdjointSystem(
            system.layout,
            system.arrays,
            jnp.zeros(()),
            self.system_at,
            self.numbers,
            piece.recording,
            piece.end.mode,
            t,
            sweep.z,
        )
        # Times the size of its state or parameter, every row has the units of the cost.
        largest = parameter_sizes(jnp.max(sweep.peak))
        sizes = jnp.append(
            jnp.where(sweep.peak > 0, sweep.peak, largest), parameter_sizes(self.numbers)
        )
        # A state that is zero where it is measured still has its peak to go by.
        scale = jnp.maximum(sweep.scale, _LEAST_SCALE * jnp.max(jnp.abs(sweep.z) * sizes))
        settings = self.settings.replace(atol=_ACCURACY * self.settings.rtol * scale / sizes)
        (states, outcome), _ = solve(adjoint, (t - stop)[None], settings)
        z, diverges = states[0, :, 0], sweep.diverges
        if settings.steady:
            drift = jnp.abs(adjoint.slope(outcome.reached, z, None)) * outcome.reached
            diverges |= jnp.isinf(t) & (drift > _MOST_DRIFT * (jnp.abs(z) + scale / sizes))
        return sweep._replace(z=z, diverges=diverges)

    def _uncrossed(self, piece: Piece, z: Array) -> Array:
        assert piece.crossing is not None
        crossing = dataclasses.replace(piece.crossing, while_loop=Reverse().while_loop)
        t, states = self.system_at(self.numbers).t0 + piece.end.t, len(piece.end.z)

        def jump(before: State, numbers: Array) -> State:
            return self.system_at(numbers).jump(crossing, t, before, order=1)[0]

        by_state, by_numbers = jax.vjp(jump, piece.end.z, self.numbers)[1](z[:states, None])
        return jnp.concatenate([by_state[:, 0], z[states:] + by_numbers])


def _slot(number: Array) -> Array:
    """By the place and the value of the last digit that is not zero. Slot 0 keeps the very first."""
    level = jnp.sum(number % _BASE ** np.arange(1, _LEVELS) == 0)
    return level * _BASE + number // _BASE**level % _BASE
