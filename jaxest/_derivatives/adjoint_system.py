"""The adjoint equations over one smooth stretch of a recorded solve, as a system for the solver."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._dynamics.mode import Mode
from .._dynamics.structure import Structure
from .._dynamics.system import ModelSystem, State
from .._integrate.recording import Recording
from .._linalg.square import Columns, Factors, SquareMatrix

_MOST_STEPS_AT_ONCE = 16
"""A step spans at most this many of the recorded ones, lest it miss something brief in them."""
_SINGULAR = 1e200
"""A slope this large stands for an infinite one, at a single point that has no weight."""


class AdjointSystem(ModelSystem):
    """Its time runs back from `end`. Its state is the adjoint λ, followed by the gradient μ."""

    system_at: Callable[[Array], ModelSystem] = eqx.field(static=True)
    numbers: Array
    """Those that the gradient is by."""
    recording: Recording
    held: Mode | None
    end: Array
    """If it is infinite, the model stays at the last state of the recording."""
    start: Array

    @property
    def structure(self) -> Structure:
        return Structure()

    @property
    def switches(self) -> None:
        return None

    @property
    def restarts_often(self) -> bool:
        return self.system_at(self.numbers).restarts_often

    def initial(self) -> State:
        return self.start[:, None]

    def farthest_step(self, t: Array) -> Array:
        step = self.recording.step_at(self.end - t) - _MOST_STEPS_AT_ONCE
        edge = self.end - self.recording.edges[jnp.maximum(step, 0)]
        return jnp.where((step > 0) & (edge > t), edge, jnp.inf)

    def slope(self, t: Array, y: Array, mode: Mode | None) -> Array:
        time, state = self._forward_point(t)

        def slope(state: Array, numbers: Array) -> Array:
            return self.system_at(numbers).slope(time, state, self.held)

        slopes = jnp.concatenate(jax.vjp(slope, state, self.numbers)[1](y[: state.size]))
        return jnp.where(jnp.abs(slopes) > _SINGULAR, 0, slopes)

    def jacobian(self, t: Array, z: State, mode: Mode | None) -> SquareMatrix:
        time, state = self._forward_point(t)
        jacobian = self.system_at(self.numbers).jacobian(time, state[:, None], self.held)
        return _WithQuadratures(jacobian.transposed(), state.size)

    def resolve(
        self, t: Array, z: State, mode: Mode | None, h: Array, factors: Factors, rhs: State
    ) -> State:
        """The rows of μ depend linearly on λ, and nothing depends on them."""
        assert isinstance(factors, _QuadratureFactors)
        states, solved = factors.states, factors.solve(rhs)
        coupling = self.slope(t, solved[:, 0], mode)[states:, None]
        return jnp.concatenate([solved[:states], solved[states:] + h * coupling / factors.shift])

    def _forward_point(self, t: Array) -> tuple[Array, Array]:
        recording = self.recording
        time = jnp.where(jnp.isinf(self.end), recording.edges[recording.steps], self.end - t)
        time = jnp.maximum(time, recording.edges[0])
        return self.system_at(self.numbers).t0 + time, recording.state_at(time)


class _WithQuadratures(SquareMatrix):
    """A matrix with further rows, whose entries are left out."""

    inner: SquareMatrix
    states: int = eqx.field(static=True)

    def factorise(self, shift: Array | float, h: Array | float) -> Factors:
        return _QuadratureFactors(self.inner.factorise(shift, h), jnp.asarray(shift), self.states)

    def magnitudes_times(self, x: Columns) -> Columns:
        """Without a bound for the further rows."""
        bounded = self.inner.magnitudes_times(x[: self.states])
        return jnp.concatenate([bounded, jnp.full_like(x[self.states :], jnp.inf)])

    def transposed(self) -> SquareMatrix:
        return _WithQuadratures(self.inner.transposed(), self.states)


class _QuadratureFactors(Factors):
    inner: Factors
    shift: Array
    states: int = eqx.field(static=True)

    def solve(self, rhs: Columns) -> Columns:
        own, others = rhs[: self.states], rhs[self.states :]
        return jnp.concatenate([self.inner.solve(own), others / self.shift])
