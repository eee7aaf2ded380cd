"""A solve in pieces, each with a record of its steps, so that it can be read backwards.

A piece ends at a crossing, or when its record is full. It can be solved again from the checkpoint at
its start, with exactly the same result.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._dynamics.mode import Crossing
from .._dynamics.system import ModelSystem, State
from .._linalg.dense import combine, put
from .._linalg.tables import entry
from . import steady_state as rest
from .choice import choose_solvers
from .position import Position, start
from .settings import Settings, Solver
from .solve import LIMITS_WITH_FALLBACK, finite_span
from .status import Status
from .stepping import SolveState, Stepper, StiffnessLimits

_MOST_NUMBERS, _MOST_STEPS, _FEWEST_STEPS = 2**21, 1024, 64
"""A record holds up to 16 MB. A small model's is shorter, since it is cleared for each solve."""


class Recording(NamedTuple):
    """The state at the Chebyshev points of each step, through which a polynomial passes."""

    edges: Float[Array, " steps+1"]
    """The times between the steps, since t0. Those beyond the last are infinite."""
    values: Float[Array, "steps points states"]
    steps: Array

    @property
    def points(self) -> np.ndarray:
        return (1 - np.cos(np.linspace(0, np.pi, self.values.shape[1]))) / 2

    def step_at(self, t: Array) -> Array:
        return jnp.clip(jnp.searchsorted(self.edges, t) - 1, 0, jnp.maximum(self.steps - 1, 0))

    def state_at(self, t: Array) -> Array:
        step, points = self.step_at(t), self.points
        start, end = entry(self.edges, step), entry(self.edges, step + 1)
        distances = jnp.clip((t - start) / (end - start), 0, 1) - points
        is_own = np.eye(points.size, dtype=bool)
        scales = 1 / np.prod(points[:, None] - points[None] + is_own, axis=1)
        weights = scales * jnp.prod(jnp.where(is_own, 1, distances[None]), axis=1)
        return combine(weights, entry(self.values, step))


class PieceStart(NamedTuple):
    position: Position
    rest_check: rest.RestCheck | None
    is_stiff: Array


class Piece(NamedTuple):
    recording: Recording
    end: Position
    """Before any crossing there."""
    crossing: Crossing | None
    crosses: Array
    following: PieceStart
    is_last: Array


class Recorder:
    """Solves a system up to its last time, a piece at a time. It lives only while it is traced."""

    def __init__(self, system: ModelSystem, times: Array, settings: Settings):
        self.system, self.settings = system, settings
        self.span, self.last = finite_span(times - system.t0), times[-1] - system.t0
        solver, self.stiff_solver = choose_solvers(system, settings)
        self.solver = None if settings.steady else solver

    def first(self, z: State) -> tuple[PieceStart, Recording]:
        at = start(self.system, z, self.span, self.settings)
        rest_check = rest.first_check(at, self.span) if self.settings.steady else None
        # The polynomial must be of the solver's own degree.
        order = self.solver and self.solver.order(self._stepper(self.solver).term)
        points = max(int(order or 0), 5) + 1
        steps = int(np.clip(_MOST_NUMBERS // (points * len(z)), _FEWEST_STEPS, _MOST_STEPS))
        blank = Recording(jnp.zeros(steps + 1), jnp.zeros((steps, points, len(z))), jnp.array(0))
        return PieceStart(at, rest_check, jnp.array(False)), blank

    def piece(self, checkpoint: PieceStart, recording: Recording) -> Piece:
        """The piece that begins at the checkpoint. It overwrites the `recording`."""
        first = self.solver or self.stiff_solver
        if self.solver is None or self.settings.solver is not None:
            return self._piece(first, checkpoint, recording)
        return lax.cond(
            checkpoint.is_stiff,
            lambda recording: self._piece(self.stiff_solver, checkpoint, recording),
            lambda recording: self._piece(first, checkpoint, recording),
            recording,
        )

    def _stepper(self, solver: Solver) -> Stepper:
        settings = self.settings
        limits = LIMITS_WITH_FALLBACK if settings.solver is None else StiffnessLimits()
        return Stepper(
            self.system, solver, self.span, settings, limits=limits, settles=settings.steady
        )

    def _piece(self, solver: Solver, checkpoint: PieceStart, recording: Recording) -> Piece:
        stepper, last, capacity = self._stepper(solver), self.last, len(recording.values)

        def has_room(both: tuple[SolveState, Recording]) -> Array:
            return stepper.can_step(both[0], last) & (both[1].steps < capacity)

        def step(both: tuple[SolveState, Recording]) -> tuple[SolveState, Recording]:
            progress, (edges, values, steps) = stepper.attempt(both[0]), both[1]
            start, end = progress.step_start, progress.position.t
            times = start + (end - start) * recording.points
            states = lax.map(lambda t: stepper.interpolant(progress).evaluate(t)[:, 0], times)
            edges = put(edges, steps + 1, jnp.where(start < end, end, jnp.inf))
            recorded = Recording(edges, put(values, steps, states), steps + (start < end))
            return stepper.checked(progress, last), recorded

        at = checkpoint.position
        edges = jnp.where(np.arange(capacity + 1) == 0, at.t, jnp.inf)
        # Even a piece without a step must know its state, since a steady state may follow it.
        values = put(recording.values, jnp.array(0), jnp.tile(at.z.T, (recording.points.size, 1)))
        first = stepper.begin(at, checkpoint.rest_check), Recording(edges, values, jnp.array(0))
        progress, recording = lax.while_loop(has_room, step, first)

        end, crosses = progress.position, stepper.can_cross(progress, last)
        after = stepper.checked(stepper.crossed(progress, last), last)
        turns_stiff = (end.status == Status.STIFF) & (self.settings.solver is None)
        position = after.position._replace(status=jnp.where(turns_stiff, 0, after.position.status))
        following = PieceStart(position, after.rest_check, checkpoint.is_stiff | turns_stiff)
        is_last = ~(crosses | turns_stiff | stepper.can_step(after, last))
        crossing = stepper.crossing(progress) if stepper.has_crossings else None
        return Piece(recording, end, crossing, crosses, following, is_last)
