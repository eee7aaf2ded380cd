"""The one solve: a system's states at sorted times, with derivatives under error control."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import solvers, stepping
from .settings import Settings
from .status import Status
from .system import Lifted, State, System, nudge
from .tsit5 import UnrolledTsit5

_PATIENCE_WITH_FALLBACK = 300
_PATIENCE_ALONE = 3000
"""Higher, since giving up then costs the compilation of another program."""


class Outcome(NamedTuple):
    status: Array
    reached: Array
    """The time at which the solve ended."""
    steps: Array


class Solution(NamedTuple):
    states: Float[Array, "times columns states"]
    outcome: Outcome


def integrate(system: System, ts: Float[Array, " times"], settings: Settings) -> Solution:
    """Solve `system`. A failure is a status, with NaN at the times that were not reached."""
    solve = _controlled if settings.derivatives == "controlled" else _solve
    return solve(system, ts, settings)


def parameter_sizes(values: Array) -> Array:
    """How far to move each parameter in its direction: by its own size, or by 1 from zero."""
    size = jnp.abs(lax.stop_gradient(values))
    return jnp.where(size > 1e-100, size, 1.0)


def _solve(system: System, ts: Array, settings: Settings) -> Solution:
    solve = _solve_ode if system.base.is_continuous else _solve_map
    return solve(system, ts, settings)


def _solve_ode(system: System, ts: Array, settings: Settings) -> Solution:
    t0 = system.base.t0
    times = ts - t0
    span = lax.stop_gradient(times[-1])

    def sweep(solver: Any, position: stepping.Position, patience: Any) -> Any:
        return stepping.Sweep(system, solver, span, settings, patience).run(position, times)

    def go_on_stiffly(position: stepping.Position, early: Array) -> Any:
        solver = solvers.prepare(diffrax.Kvaerno5(), settings)
        final, late = sweep(solver, position._replace(status=jnp.zeros((), int)), jnp.inf)
        return final, jnp.where(jnp.isnan(early), late, early)

    position = stepping.start(system, span, settings)
    if settings.solver is not None:
        position, states = sweep(solvers.prepare(settings.solver, settings), position, jnp.inf)
    elif settings.stiff_fallback:
        position, states = sweep(UnrolledTsit5(), position, _PATIENCE_WITH_FALLBACK)
        stiff = position.status == Status.STIFF
        position, states = lax.cond(stiff, go_on_stiffly, lambda *done: done, position, states)
    else:
        position, states = sweep(UnrolledTsit5(), position, _PATIENCE_ALONE)
    reached = lax.stop_gradient(t0 + position.t)
    return Solution(states, Outcome(position.status, reached, position.steps))


def _solve_map(system: System, ts: Array, settings: Settings) -> Solution:
    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        n, z = carry
        return n + 1, system.rule(n, z)

    def reach(carry: tuple[Array, State], target: Array) -> Any:
        def unfinished(carry: tuple[Array, State]) -> Array:
            return (carry[0] < target) & jnp.all(jnp.isfinite(carry[1]))

        n, z = stepping.while_loop(unfinished, advance, carry, settings)
        return (n, z), jnp.where(jnp.all(jnp.isfinite(z)), z, jnp.nan)

    first = jnp.round(system.base.t0).astype(int)
    (n, z), states = lax.scan(reach, (first, system.initial()), jnp.round(ts).astype(int))
    return Solution(states, Outcome(stepping.finiteness(z), n.astype(float), n - first))


_controlled: Any = eqx.filter_custom_jvp(_solve)


@_controlled.def_jvp
def _controlled_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Integrate the whole Jacobian beside the state, then apply it to the tangent.

    The step controller then sees the derivatives, and the rule is linear in the tangent, so that
    it transposes for `grad`.
    """
    (system, ts, settings), (system_tangent, ts_tangent, _) = primals, tangents
    moved = jax.tree.leaves(system_tangent)
    if sum(leaf.size for leaf in moved):
        directions, sizes = _basis(system, system_tangent)
        lifted, outcome = _controlled(Lifted(system, directions), ts, settings)
        blocks = lifted.reshape(ts.size, 1 + sizes.size, -1, lifted.shape[-1])
        weights = jnp.concatenate([leaf.ravel() for leaf in moved]) / sizes
        states, tangent = blocks[:, 0], jnp.einsum("tkcn,k->tcn", blocks[:, 1:], weights)
    else:
        states, outcome = _controlled(system, ts, settings)
        tangent = jnp.zeros_like(states)
    if ts_tangent is not None and system.base.is_continuous:
        tangent += jax.vmap(system.rule)(ts + nudge(ts), states) * ts_tangent[:, None, None]
    return Solution(states, outcome), Solution(tangent, Outcome(None, None, None))  # pyright: ignore


def _basis(system: System, tangent: Any) -> tuple[Any, Array]:
    """One direction for each entry of the leaves that have a tangent, and the size of each."""
    moving = jax.tree.map(
        lambda dot, leaf: None if dot is None else leaf,
        tangent,
        system,
        is_leaf=lambda x: x is None,
    )
    if moving.base.t0 is not None:  # The origin of time is arbitrary, so it has no size of its own.
        moving = eqx.tree_at(lambda tree: tree.base.t0, moving, jnp.ones(()))
    leaves, structure = jax.tree.flatten(moving)
    sizes = parameter_sizes(jnp.concatenate([leaf.ravel() for leaf in leaves]))
    blocks = jnp.split(jnp.diag(sizes), np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    directions = [block.reshape(sizes.size, *leaf.shape) for block, leaf in zip(blocks, leaves)]
    return jax.tree.unflatten(structure, directions), sizes
