"""The derivatives of a steady state, from Newton's method with one factorisation.

At rest the tangents s obey J s + ∂f/∂p = 0. That settles them, along with any conserved totals, unless
the steady state remembers its path, as the final size of an epidemic does, or is unstable. So one
random combination of the directions is integrated too, and Newton's answer counts only if it agrees.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._dynamics.mode import Mode
from .._dynamics.system import State, System
from .._integrate import control
from .._integrate.position import Position
from .._integrate.settings import Settings
from .._integrate.solve import integrate
from .._integrate.status import Outcome, Solution, Status, nan_unless
from .._linalg.dense import put
from .._linalg.tables import entry
from .sensitivity_system import SensitivitySystem

_FEWEST_DIRECTIONS = 6
"""Fewer cost hardly more to integrate than the one that is needed for the check."""
_ITERATIONS = 8
"""Each is an implicit Euler step as long as the way to rest, which shrinks thirtyfold any mode that
had died away by then. A longer step would magnify the rounding errors in conserved totals."""
_LEEWAY = 30
"""The two answers may differ by this many times the error that one step is allowed."""

_Progress = tuple[Array, Float[Array, "blocks states"], Outcome, Mode | None]


class _Started(SensitivitySystem):
    """With a given initial state."""

    start: State

    def __init__(self, inner: System, directions: System, start: State):
        super().__init__(inner, directions)
        self.start = start

    def initial(self) -> State:
        return self.start


def suits_newton(system: SensitivitySystem, times: Array, settings: Settings) -> bool:
    is_worthwhile = system.inner is system.base and system.count >= _FEWEST_DIRECTIONS
    return is_worthwhile and settings.is_only_rest(times.size)


def solve_at_rest(
    system: SensitivitySystem, times: Array, settings: Settings
) -> tuple[Solution, Mode | None]:
    """If the check fails, the same program integrates the directions one by one."""
    first = system.initial()
    blocks = np.arange(first.shape[1])
    random = np.random.default_rng(0).uniform(0.5, 1, blocks.size) * (-1.0) ** blocks
    combinations = jnp.asarray(np.vstack([random * (blocks > 0), np.eye(blocks.size)[1:]]))

    @jax.jit
    def along(weights: Array) -> tuple[Solution, Mode | None, Position]:
        direction = jax.tree.map(lambda leaf: _weighted(leaf, weights)[None], system.directions)
        start = jnp.stack([first[:, 0], _weighted(first.T, weights)], axis=1)
        return integrate(_Started(system.inner, direction, start), times, settings)

    def advance(carry: _Progress) -> _Progress:
        index, columns, weights = *carry[:2], entry(combinations, carry[0])
        (states, outcome), modes, end = along(weights)
        columns, is_done = lax.cond(
            index == 0,
            lambda: _checked_newton(system, first, end, weights, settings),
            lambda: (put(columns, index, states[0, :, 1]), jnp.array(False)),
        )
        is_done |= outcome.status != Status.SUCCESS
        return jnp.where(is_done, blocks.size, index + 1), columns, outcome, modes

    (_, outcome), modes, _ = jax.tree.map(jnp.zeros_like, along.eval_shape(combinations[0]))
    _, columns, outcome, modes = lax.while_loop(
        lambda carry: carry[0] <= system.count, advance, (jnp.array(0), first.T, outcome, modes)
    )
    return Solution(columns.T[None] * nan_unless(outcome.status == Status.SUCCESS), outcome), modes


def _checked_newton(
    system: SensitivitySystem, first: State, end: Position, weights: Array, settings: Settings
) -> tuple[Float[Array, "blocks states"], Array]:
    """The state with all its tangents, and whether those agree with the one that was integrated."""
    t, h = system.base.t0 + end.t, end.t
    factors = system.base.jacobian(t, end.z, end.mode).factorise(1.0, h)
    is_value = np.arange(first.shape[1]) == 0

    def iterate(_: Array, z: State) -> State:
        # From the first tangents, since these steps keep every conserved total as it is.
        return z + jnp.where(is_value, 0, factors.solve(h * system.rule(t, z, end.mode)))

    z = lax.fori_loop(0, _ITERATIONS, iterate, jnp.where(is_value, end.z[:, :1], first))
    allowed = control.allowed_error(end.scales, end.z, end.z, settings)[0][:, 1]
    allowed += control.negligible_change(end.scales, end.z, settings)[:, 1]
    allowed += settings.rtol * _weighted(jnp.abs(z.T), jnp.abs(weights))
    agrees = jnp.all(jnp.abs(_weighted(z.T, weights) - end.z[:, 1]) <= _LEEWAY * allowed)
    return jnp.where(agrees | is_value, z, 0).T, agrees


def _weighted(blocks: Array, weights: Array) -> Array:
    return jnp.sum(blocks * weights.reshape(-1, *[1] * (blocks.ndim - 1)), axis=0)
