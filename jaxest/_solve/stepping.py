"""The adaptive loop that drives a diffrax solver across the requested times.

Time is counted from t0 here, so that a large t0 costs no precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import control
from .settings import Settings
from .status import Status
from .system import State, System, nudge
from .tsit5 import UnrolledTsit5

_STIFF_RUN = 30
"""Steps held back by stability, net of those that were not, that make equations look stiff."""


class Position(NamedTuple):
    """How far a solve has come. Another solver can go on from it."""

    t: Array
    z: State
    h: Array
    scales: control.Scales
    steps: Array
    status: Array
    last_break: Array
    """The index of the break crossed last, or -1."""
    next_break: Array


class _Carry(NamedTuple):
    position: Position
    solver_state: Any
    step_start: Array
    dense: Any
    """Interpolates from `step_start` to the position, unless the two coincide."""
    stiff_run: Array


def start(system: System, span: Array, settings: Settings) -> Position:
    z = system.initial()
    scales = control.initial_scales(lax.stop_gradient(z), settings)
    origin, none = jnp.zeros(()), jnp.array(-1)
    first = _following(_breaks(system), origin, none)
    status = finiteness(z)
    return Position(origin, z, 1e-3 * span, scales, jnp.array(0), status, none, first)


def finiteness(z: State, otherwise: Status = Status.SUCCESS) -> Array:
    """The status that says which part of `z`, if any, is not finite."""
    tangents = jnp.where(jnp.all(jnp.isfinite(z)), otherwise, Status.DERIVATIVE_NOT_FINITE)
    return jnp.where(jnp.all(jnp.isfinite(z[0])), tangents, Status.NOT_FINITE).astype(int)


def while_loop(condition: Callable, body: Callable, carry: Any, settings: Settings) -> Any:
    """A loop that supports the kind of derivatives asked for."""
    if settings.derivatives == "reverse":
        return eqxi.while_loop(condition, body, carry, kind="checkpointed", checkpoints=16)
    return lax.while_loop(condition, body, carry)


class Sweep:
    """One solver's pass over sorted times. It lives only while a program is traced."""

    def __init__(self, system: System, solver: Any, span: Array, settings: Settings, patience: Any):
        """`patience`: the steps, taken and to come, beyond which it gives up on stiff equations."""
        self.system, self.solver, self.span, self.settings = system, solver, span, settings
        self.patience = patience
        self.breaks = _breaks(system)
        # Under `jit`, the model is traced once and not once for each stage.
        self.term = diffrax.ODETerm(jax.jit(self._field))
        self.solver_step = jax.jit(self._solver_step)

    def run(self, position: Position, times: Float[Array, " times"]) -> tuple[Position, Array]:
        """The final position, and the state at each time: NaN where it was not reached."""
        solver_state = self._init_solver(position)
        dense = jax.eval_shape(
            self.solver_step,
            position.t,
            position.t,
            position.z,
            solver_state,
            self._window(position),
        )[2]
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), dense)
        carry = _Carry(position, solver_state, position.t, blank, jnp.array(0))
        carry, states = lax.scan(self._reach, carry, times)
        return carry.position, states

    def _reach(self, carry: _Carry, target: Array) -> tuple[_Carry, State]:
        def unfinished(carry: _Carry) -> Array:
            at = carry.position
            short = (at.t < target) | (self._at_break(at) & (at.t == target))
            return short & (at.status == Status.SUCCESS)

        carry = while_loop(unfinished, self._advance, carry, self.settings)
        at = carry.position
        piece = self.solver.interpolation_cls(t0=carry.step_start, t1=at.t, **carry.dense)
        z = jnp.where(carry.step_start == at.t, at.z, piece.evaluate(target))
        reached = (at.status == Status.SUCCESS) | ((carry.step_start < target) & (target < at.t))
        return carry, jnp.where(reached, z, jnp.nan)

    def _advance(self, carry: _Carry) -> _Carry:
        if not self.breaks.size:
            return self._attempt(carry)
        return lax.cond(self._at_break(carry.position), self._cross, self._attempt, carry)

    def _attempt(self, carry: _Carry) -> _Carry:
        """Try one step, keep it if it is accurate enough, and choose the next size."""
        at = carry.position
        end = jnp.minimum(self.span, self._break_time(at.next_break))
        t1 = jnp.where(at.t + 1.01 * at.h < end, at.t + at.h, end)
        z1, error, dense, solver_state = self.solver_step(
            at.t, t1, at.z, carry.solver_state, self._window(at)
        )
        old, new, error = lax.stop_gradient((at.z, z1, error))
        allowed, peak = control.allowed_error(at.scales, old, new, self.settings)
        square_error = jnp.mean((error / allowed) ** 2)
        keep = square_error <= 1

        shortest = 1e-15 * at.t + 1e-20 * self.span
        factor = control.step_factor(square_error, self.solver.error_order(self.term))
        # A step cut short by a break says nothing against the size that was planned.
        h = jnp.maximum((t1 - at.t) * factor, jnp.where(keep & (t1 == end), at.h, shortest))
        stuck = ~keep & (at.h <= shortest)
        relaxed, harmless = control.relaxed(at.scales, error)
        scales = at.scales._replace(
            peak=jnp.where(keep, peak, at.scales.peak),
            floor=jnp.where(stuck, relaxed.floor, at.scales.floor),
        )
        stiff_run = self._count_stiff(carry.stiff_run, keep, dense, allowed[0])
        t = jnp.where(keep, t1, at.t)
        status = self._budget_status(t, h, at.steps + 1, stiff_run)
        status = jnp.where(stuck & ~harmless, finiteness(error, Status.BLOW_UP), status)

        def kept(new: Any, old: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(keep, a, b), new, old)

        h = jnp.minimum(h, 0.1 * self.span)  # Lest a quiet spell lead it over an undeclared pulse.
        position = at._replace(
            t=t, z=kept(z1, at.z), h=h, scales=scales, steps=at.steps + 1, status=status
        )
        return _Carry(position, kept(solver_state, carry.solver_state), at.t, dense, stiff_run)

    def _count_stiff(self, run: Array, keep: Array, dense: Any, allowed: Array) -> Array:
        if not isinstance(self.solver, UnrolledTsit5):
            return run
        change = jnp.where(self.solver.is_held_back(dense, allowed), 1, -1)
        return jnp.where(keep, jnp.clip(run + change, 0, 2 * _STIFF_RUN), run)

    def _budget_status(self, t: Array, h: Array, steps: Array, stiff_run: Array) -> Array:
        spent = (steps >= self.settings.max_steps) & (t < self.span)
        hopeless = (steps >= self.patience) & (self.span - t > self.patience * h)
        stiff = (stiff_run >= _STIFF_RUN) & (spent | hopeless)
        return jnp.where(stiff, Status.STIFF, spent * Status.TOO_MANY_STEPS).astype(int)

    def _cross(self, carry: _Carry) -> _Carry:
        """Apply the break at the current position, and restart the solver beyond it."""
        at = carry.position
        index, first = at.next_break, self._break_time(at.last_break) != at.t
        moving = self.system.base.break_times()[index]
        t = lax.stop_gradient(moving)
        if self.settings.derivatives == "controlled":
            z = self.system.jump(index, t, at.z, first)
        else:
            z = self.system.delayed_jump(index, t, at.z, first, moving - t)
        following = _following(self.breaks, at.t, index)
        at = at._replace(z=z, status=finiteness(z), last_break=index, next_break=following)
        return carry._replace(position=at, solver_state=self._init_solver(at), step_start=at.t)

    def _at_break(self, at: Position) -> Array:
        return self._break_time(at.next_break) <= at.t

    def _break_time(self, index: Array) -> Array:
        return jnp.where(index >= 0, self.breaks[index], jnp.inf) if self.breaks.size else jnp.inf

    def _window(self, at: Position) -> tuple[Array, Array] | None:
        """The model's times that lie strictly between the breaks on either side."""
        if not self.breaks.size:
            return None
        times = lax.stop_gradient(self.system.base.break_times())
        last, following = times[at.last_break], times[at.next_break]
        return (
            jnp.where(at.last_break >= 0, last + nudge(last), -jnp.inf),
            jnp.where(at.next_break >= 0, following - nudge(following), jnp.inf),
        )

    def _field(self, t: Array, z: State, window: tuple[Array, Array] | None) -> State:
        t = self.system.base.t0 + t
        if window is not None:
            t += lax.stop_gradient(jnp.clip(t, *window) - t)
        return self.system.rule(t, z)

    def _init_solver(self, at: Position) -> Any:
        return self.solver.init(self.term, at.t, at.t + at.h, at.z, self._window(at))

    def _solver_step(self, t0: Array, t1: Array, z: State, state: Any, window: Any) -> Any:
        z1, error, dense, state, result = self.solver.step(
            self.term, t0, t1, z, window, state, False
        )
        if result is not diffrax.RESULTS.successful:
            error = jnp.where(result == diffrax.RESULTS.successful, error, 1e100)
        return z1, error, dense, state


def _breaks(system: System) -> Array:
    return lax.stop_gradient(system.base.break_times() - system.base.t0)


def _following(breaks: Array, t: Array, last: Array) -> Array:
    """The break that comes next after `last` at time `t`, or -1. Ties go by index."""
    if not breaks.size:
        return jnp.array(-1)
    ahead = (breaks > t) | ((breaks == t) & (jnp.arange(breaks.size) > last))
    return jnp.where(jnp.any(ahead), jnp.argmin(jnp.where(ahead, breaks, jnp.inf)), -1)
