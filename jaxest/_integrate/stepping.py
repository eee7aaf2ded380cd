"""The adaptive loop that drives a diffrax solver across the requested times."""

from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arrays import select
from .._dynamics.mode import Crossing, Mode
from .._dynamics.system import State, System
from .._dynamics.times import time_tolerance
from .._lanes.jaxprs import STEPS, marked
from .._linalg import dense as linalg
from . import bdf, control, locate
from . import steady_state as rest
from .position import Position, cross, crossing_at, finiteness
from .settings import Settings, Solver
from .solvers import Attempt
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


class SolveState(NamedTuple):
    """A position, with what one solver needs to go on from it."""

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
        rest_check = rest.first_check(at, self.span) if self.settles else None
        with marked(STEPS):
            carry, samples = lax.scan(self._reach, self.begin(at, rest_check), times)
        return carry.position, samples

    def begin(self, at: Position, rest_check: rest.RestCheck | None) -> SolveState:
        solver_state = self._init_solver(at)
        dense = self.solver_step.eval_shape(at, at.t, solver_state).dense
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), dense)
        return SolveState(at, solver_state, at.t, at.t, blank, jnp.array(0), rest_check)

    def can_step(self, carry: SolveState, target: Array) -> Array:
        at = carry.position
        going = (at.t < self._goal(carry, target)) & (at.status == Status.SUCCESS)
        return going & ~at.must_cross(self.base.t0) if self.has_crossings else going

    def can_cross(self, carry: SolveState, target: Array) -> Array:
        """What falls at the target itself happens first."""
        if not self.has_crossings:
            return jnp.array(False)
        at, last = carry.position, self._goal(carry, target)
        timely = at.t <= last + time_tolerance(jnp.abs(self.base.t0) + last)
        timely |= jnp.isinf(target) & self.settles
        return at.must_cross(self.base.t0) & timely & (at.status == Status.SUCCESS)

    def crossed(self, carry: SolveState, target: Array) -> SolveState:
        """Pass the break or switch at the current position, if there is one."""
        if not self.has_crossings:
            return carry
        return lax.cond(self.can_cross(carry, target), self._cross, lambda same: same, carry)

    def checked(self, carry: SolveState, target: Array) -> SolveState:
        """Look whether the state has come to rest, if it is time to."""
        if not self.settles:
            return carry
        due = jnp.isinf(target) & (carry.position.t >= self._goal(carry, target))
        due &= ~self.can_cross(carry, target)
        return lax.cond(due, self._check_rest, lambda same: same, carry)

    def _goal(self, carry: SolveState, target: Array) -> Array:
        if self.base.structure.events:
            # A condition that is zero at the target may rise just after.
            target += time_tolerance(jnp.abs(self.base.t0) + target) / 2
        if carry.rest_check is None:
            return jnp.minimum(target, self._horizon())
        return jnp.where(jnp.isinf(target), carry.rest_check.goal, target)

    def _reach(self, carry: SolveState, target: Array) -> tuple[SolveState, Samples]:
        fixed, while_loop = lax.stop_gradient(target), self.settings.derivatives.while_loop

        def stretch(carry: SolveState) -> SolveState:
            with marked(STEPS):
                carry = while_loop(lambda c: self.can_step(c, fixed), self.attempt, carry)
            return self.checked(self.crossed(carry, fixed), fixed)

        def is_short(carry: SolveState) -> Array:
            return self.can_step(carry, fixed) | self.can_cross(carry, fixed)

        is_one_stretch = not (self.has_crossings or self.settles)
        carry = stretch(carry) if is_one_stretch else while_loop(is_short, stretch, carry)
        return carry, self._state_at(carry, target)

    def _state_at(self, carry: SolveState, target: Array) -> Samples:
        at = carry.position
        inside = (carry.step_start < at.t) & (target <= at.t)
        z = at.z
        if self.settings.derivatives.through_steps:
            shift = jnp.where(inside | jnp.isinf(target), 0, target - lax.stop_gradient(target))
            z += shift * linalg.finite_part(self.term.vf(at.t, z, at.mode))
        z = jnp.where(inside, self.interpolant(carry).evaluate(jnp.where(inside, target, at.t)), z)
        reached = (at.status == Status.SUCCESS) | (inside & (target < at.t))
        slides = at.mode is not None and at.mode.leader.size
        reached &= self.settles | jnp.isfinite(target)
        return Samples(z, reached, at.mode if slides else None)

    def attempt(self, carry: SolveState) -> SolveState:
        """Try one step, keep it if it is accurate enough, and choose the next size."""
        at = carry.position
        end, longest = self._limits(at)
        # A step that would end within 1% of a stop is stretched, to leave no sliver.
        t1 = jnp.where(at.t + 1.01 * at.h < end, at.t + at.h, end)
        z1, error, dense, solver_state, keep, factor = self.solver_step(at, t1, carry.solver_state)
        allowed, peak = control.allowed_error(
            at.scales, *lax.stop_gradient((at.z, z1)), self.settings
        )

        # The shortest step still advances the time by several floats.
        shortest = 1e-15 * at.t + 1e-24 * jnp.where(self.span > 0, self.span, 1)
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
        carry = SolveState(position, solver_state, at.t, t1, dense, stiff_run, carry.rest_check)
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
        return jnp.minimum(jnp.minimum(end, at.next_stop), self.base.farthest_step(at.t)), longest

    def _stop_at_threshold(self, carry: SolveState, keep: Array, planned: Array) -> SolveState:
        """Cut the step just taken short where the state first passes a threshold, if it does."""
        at, piece = carry.position, self.interpolant(carry)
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

    def crossing(self, carry: SolveState) -> Crossing:
        """The break or switch at the current position."""
        at, piece = carry.position, lax.stop_gradient(self.interpolant(carry))

        def recent(age: Array) -> Array:
            change = piece.evaluate(at.t, jnp.maximum(at.t - age, carry.step_start))[:, 0]
            return jnp.where(carry.step_start < at.t, change, 0)

        return crossing_at(self.base, at, self.settings, recent)

    def _cross(self, carry: SolveState) -> SolveState:
        at = carry.position
        after = cross(self.system, at, self.crossing(carry), self.span, self.settings)
        return carry._replace(
            position=after, solver_state=self._init_solver(after), step_start=at.t
        )

    def _check_rest(self, carry: SolveState) -> SolveState:
        assert carry.rest_check is not None
        position, rest_check = rest.check_rest(
            self.system, carry.position, carry.rest_check, self.settings
        )
        return carry._replace(position=position, rest_check=rest_check)

    def interpolant(self, carry: SolveState) -> diffrax.AbstractLocalInterpolation:
        dense = carry.dense or bdf.dense_output(carry.solver_state)
        return self.solver.interpolation_cls(t0=carry.step_start, t1=carry.step_end, **dense)

    def _init_solver(self, at: Position) -> PyTree:
        if isinstance(self.solver, bdf.BDF):
            return bdf.begin(self.term.implicit(at.mode), at.t, at.z)
        return self.solver.init(self.term, at.t, at.t + at.h, at.z, at.mode)

    def _solver_step(self, at: Position, t1: Array, state: PyTree) -> Attempt:
        def allowed(z1: State) -> State:
            return control.allowed_error(at.scales, *lax.stop_gradient((at.z, z1)), self.settings)[
                0
            ]

        entries = len(at.z) * self.system.columns
        if isinstance(self.solver, bdf.BDF):  # It chooses its order and its step size together.
            equations = self.term.implicit(at.mode)
            return bdf.attempt(equations, state, t1, lambda z1: entries**-0.5 / allowed(z1))
        z1, error, dense, new_state, result = self.solver.step(
            self.term, at.t, t1, at.z, at.mode, state, False
        )
        assert error is not None
        error = lax.stop_gradient(error)
        if result is not diffrax.RESULTS.successful:
            error = jnp.where(result == diffrax.RESULTS.successful, error, 1e100)  # Rejects it.
        square_error = linalg.total((error / allowed(z1)) ** 2) / entries
        keep = square_error <= 1
        factor = control.step_factor(square_error, cast(float, self.solver.error_order(self.term)))
        return Attempt(z1, error, dense, select(keep, new_state, state), keep, factor)
