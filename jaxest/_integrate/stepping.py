"""The adaptive loop that drives a diffrax solver across the requested times."""

from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arrays import select
from .._dynamics.mode import Mode
from .._dynamics.system import State, System
from .._dynamics.times import time_tolerance
from .._linalg import dense as linalg
from . import control, locate
from . import steady_state as rest
from .position import Position, cross, finiteness
from .settings import Settings, Solver
from .status import Status
from .terms import SystemTerm
from .tsit5 import LeanTsit5

_STIFF_RUN = 15
"""Steps held back by stability, net of those that were not, that make equations look stiff."""
_MANY_STEPS = 300
"""Stiffness is looked for only while more steps than this lie ahead."""


class StiffnessLimits(NamedTuple):
    """An explicit solver gives up on stiff equations beyond these numbers of steps."""

    taken: float = jnp.inf
    to_come: float = jnp.inf


class Samples(NamedTuple):
    states: Array
    reached: Array
    """Where false, the states are meaningless."""
    modes: Mode | None
    """The mode at each time, if the state may slide, for the slope there."""


class _Carry(NamedTuple):
    position: Position
    solver_state: PyTree
    step_start: Array
    step_end: Array
    dense: PyTree
    """Interpolates from `step_start` to the position, unless the two coincide."""
    stiff_run: Array
    rest_check: rest.RestCheck | None


class Stepper:
    """One solver's pass over sorted times since t0. It lives only while a program is traced."""

    def __init__(
        self,
        system: System,
        solver: Solver,
        span: Array,
        settings: Settings,
        *,
        limits: StiffnessLimits = StiffnessLimits(),  # noqa: B008
        settles: bool = False,
    ):
        """`span` is the last finite time. Only a stepper that `settles` goes on to infinite ones."""
        self.system, self.solver, self.span, self.settings = system, solver, span, settings
        self.limits, self.settles = limits, settles
        self.base = lax.stop_gradient(system.base)
        self.has_crossings = self.base.has_crossings
        self.watches = bool(self.base.switches and self.base.switches.watched)
        self.term = SystemTerm(system)
        self.solver_step = jax.jit(self._solver_step)

    def run(self, at: Position, times: Float[Array, " times"]) -> tuple[Position, Samples]:
        """The final position, and the state at each time."""
        solver_state = self._init_solver(at)
        dense = self.solver_step.eval_shape(at.t, at.t, at.z, solver_state, at.mode)[2]
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), dense)
        rest_check = rest.first_check(at, self.span) if self.settles else None
        carry = _Carry(at, solver_state, at.t, at.t, blank, jnp.array(0), rest_check)
        carry, samples = lax.scan(self._reach, carry, times)
        return carry.position, samples

    def _reach(self, carry: _Carry, target: Array) -> tuple[_Carry, Samples]:
        fixed = lax.stop_gradient(target)
        if self.base.structure.events:
            # A condition that is zero at the target may rise just after.
            fixed += time_tolerance(jnp.abs(self.base.t0) + fixed) / 2
        span = self._horizon()

        def goal(carry: _Carry) -> Array:
            if carry.rest_check is None:
                return jnp.minimum(fixed, span)
            return jnp.where(jnp.isinf(fixed), carry.rest_check.goal, fixed)

        def can_step(carry: _Carry) -> Array:
            at = carry.position
            going = (at.t < goal(carry)) & (at.status == Status.SUCCESS)
            return going & ~at.must_cross(self.base.t0) if self.has_crossings else going

        def can_cross(carry: _Carry) -> Array:
            if not self.has_crossings:
                return jnp.array(False)
            # What falls at the target itself happens first.
            at, last = carry.position, goal(carry)
            timely = (at.t <= last + time_tolerance(jnp.abs(self.base.t0) + last)) | (
                jnp.isinf(fixed) & self.settles
            )
            return at.must_cross(self.base.t0) & timely & (at.status == Status.SUCCESS)

        def stretch(carry: _Carry) -> _Carry:
            carry = self.settings.derivatives.while_loop(can_step, self._attempt, carry)
            if self.has_crossings:
                carry = lax.cond(can_cross(carry), self._cross, lambda same: same, carry)
            if self.settles:
                due = jnp.isinf(fixed) & (carry.position.t >= goal(carry)) & ~can_cross(carry)
                carry = lax.cond(due, self._check_rest, lambda same: same, carry)
            return carry

        if self.has_crossings or self.settles:
            carry = self.settings.derivatives.while_loop(
                lambda c: can_step(c) | can_cross(c), stretch, carry
            )
        else:
            carry = stretch(carry)
        return carry, self._state_at(carry, target)

    def _state_at(self, carry: _Carry, target: Array) -> Samples:
        at = carry.position
        inside = (carry.step_start < at.t) & (target <= at.t)
        z = at.z
        if self.settings.derivatives.through_steps:
            shift = jnp.where(inside | jnp.isinf(target), 0, target - lax.stop_gradient(target))
            z += shift * linalg.finite_part(self.term.vf(at.t, z, at.mode))
        z = jnp.where(inside, self._piece(carry).evaluate(jnp.where(inside, target, at.t)), z)
        reached = (at.status == Status.SUCCESS) | (inside & (target < at.t))
        slides = at.mode is not None and at.mode.leader.size
        reached &= self.settles | jnp.isfinite(target)
        return Samples(z, reached, at.mode if slides else None)

    def _attempt(self, carry: _Carry) -> _Carry:
        """Try one step, keep it if it is accurate enough, and choose the next size."""
        at = carry.position
        end, longest = self._limits(at)
        # A step that would end within 1% of a stop is stretched, to leave no sliver.
        t1 = jnp.where(at.t + 1.01 * at.h < end, at.t + at.h, end)
        z1, error, dense, solver_state = self.solver_step(
            at.t, t1, at.z, carry.solver_state, at.mode
        )
        old, new, error = lax.stop_gradient((at.z, z1, error))
        allowed, peak = control.allowed_error(at.scales, old, new, self.settings)
        square_error = linalg.total((error / allowed) ** 2) / (len(error) * self.system.columns)
        keep = square_error <= 1

        # The shortest step still advances the time by several floats.
        shortest = 1e-15 * at.t + 1e-24 * jnp.where(self.span > 0, self.span, 1)
        factor = control.step_factor(square_error, cast(float, self.solver.error_order(self.term)))
        # A step cut short by a break says nothing against the size that was planned.
        h = linalg.larger((t1 - at.t) * factor, jnp.where(keep & (t1 == end), at.h, shortest))
        stuck = ~keep & (at.h <= shortest)
        t, steps = jnp.where(keep, t1, at.t), at.steps + 1

        def in_trouble() -> tuple[Array, Array, Array]:
            slack, harmless = control.slack_for(at.scales, error)
            run = self._count_stiff(carry.stiff_run, keep, dense, allowed)
            status = self._budget_status(t, h, steps, run)
            status = jnp.where(stuck & ~harmless, finiteness(error, Status.BLOW_UP), status)
            return jnp.where(stuck, slack, jnp.where(keep, 0.5, 1) * at.scales.slack), run, status

        def at_ease() -> tuple[Array, Array, Array]:
            return jnp.where(keep, 0.5, 1) * at.scales.slack, jnp.array(0), jnp.array(0)

        # Most steps skip the costly checks for trouble.
        slow = (self.span - t > _MANY_STEPS * h) | (steps >= self.settings.max_steps)
        slack, stiff_run, status = lax.cond(stuck | slow, in_trouble, at_ease)
        scales = at.scales._replace(peak=select(keep, peak, at.scales.peak), slack=slack)
        position = at._replace(
            t=t,
            z=select(keep, z1, at.z),
            h=linalg.smaller(h, longest),
            scales=scales,
            steps=steps,
            status=status,
        )
        solver_state = select(keep, solver_state, carry.solver_state)
        carry = _Carry(position, solver_state, at.t, t1, dense, stiff_run, carry.rest_check)
        return self._stop_at_threshold(carry, keep, at.h) if self.watches else carry

    def _horizon(self) -> Array:
        """The last finite time, with room to see a condition that is zero there and then rises."""
        room = time_tolerance(jnp.abs(self.base.t0) + self.span)
        return self.span + room if self.base.structure.events else self.span

    def _limits(self, at: Position) -> tuple[Array, Array]:
        """The time that a step may not pass, and the longest that the next may be."""
        end = self._horizon()
        # Lest a quiet spell lead it over a smooth pulse.
        longest = 0.1 * self.span
        if self.base.structure.events:  # These take a step even if the span is zero.
            longest = jnp.where(self.span > 0, longest, at.h)
        if self.settles:
            end, longest = (jnp.where(at.t < self.span, x, jnp.inf) for x in (end, longest))
        return jnp.minimum(end, at.next_stop), longest

    def _stop_at_threshold(self, carry: _Carry, keep: Array, planned: Array) -> _Carry:
        """Cut the step just taken short where the state first passes a threshold, if it does."""
        at, piece = carry.position, self._piece(carry)
        assert at.discrete is not None and at.stops is not None
        fixed = lax.stop_gradient(piece)
        t, found, resolved, margins = locate.first_in_step(
            self.base, at.discrete, lambda t: fixed.evaluate(t)[:, 0], carry.step_start, at.t, keep
        )
        # Slow growth keeps a gap that varies faster than the state from slipping through.
        h = jnp.minimum(at.h, jnp.where(resolved, 2, 0.5) * planned)
        z = jnp.where(t < at.t, piece.evaluate(t), at.z)
        stops = at.stops._replace(is_located=found)
        discrete = at.discrete._replace(margins=margins)
        return carry._replace(position=at._replace(t=t, z=z, h=h, stops=stops, discrete=discrete))

    def _count_stiff(self, run: Array, keep: Array, dense: PyTree, allowed: Array) -> Array:
        if not isinstance(self.solver, LeanTsit5):
            return run
        change = jnp.where(self.solver.is_stability_limited(dense, allowed), 1, -1)
        return jnp.where(keep, jnp.clip(run + change, 0, 2 * _STIFF_RUN), run)

    def _budget_status(self, t: Array, h: Array, steps: Array, stiff_run: Array) -> Array:
        spent = (steps >= self.settings.max_steps) & ((t < self.span) | self.settles)
        hopeless = (steps >= self.limits.taken) & (self.span - t > self.limits.to_come * h)
        stiff = (stiff_run >= _STIFF_RUN) & (spent | hopeless)
        return jnp.where(stiff, Status.STIFF, spent * Status.TOO_MANY_STEPS).astype(int)

    def _cross(self, carry: _Carry) -> _Carry:
        """Pass the break or switch at the current position, and restart the solver beyond it."""
        at, piece = carry.position, lax.stop_gradient(self._piece(carry))

        def recent(age: Array) -> Array:
            change = piece.evaluate(at.t, jnp.maximum(at.t - age, carry.step_start))[:, 0]
            return jnp.where(carry.step_start < at.t, change, 0)

        after = cross(self.system, at, self.span, self.settings, recent)
        return carry._replace(
            position=after, solver_state=self._init_solver(after), step_start=at.t
        )

    def _check_rest(self, carry: _Carry) -> _Carry:
        assert carry.rest_check is not None
        position, rest_check = rest.check_rest(
            self.system, carry.position, carry.rest_check, self.settings
        )
        return carry._replace(position=position, rest_check=rest_check)

    def _piece(self, carry: _Carry) -> diffrax.AbstractLocalInterpolation:
        return self.solver.interpolation_cls(t0=carry.step_start, t1=carry.step_end, **carry.dense)

    def _init_solver(self, at: Position) -> PyTree:
        return self.solver.init(self.term, at.t, at.t + at.h, at.z, at.mode)

    def _solver_step(
        self, t0: Array, t1: Array, z: State, state: PyTree, mode: Mode | None
    ) -> PyTree:
        z1, error, dense, state, result = self.solver.step(self.term, t0, t1, z, mode, state, False)
        assert error is not None
        if result is not diffrax.RESULTS.successful:
            error = jnp.where(result == diffrax.RESULTS.successful, error, 1e100)  # Rejects it.
        return z1, error, dense, state
