"""The one solve: a system's states at sorted times, with derivatives under error control."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import solvers
from .lifted import DIRECTIONS, Lifted
from .position import Position, finiteness, start
from .rest import FOREVER
from .rodas import Rodas5P
from .settings import Settings
from .status import Status
from .stepping import Patience, Readings, Sweep, while_loop
from .system import State, System, blur
from .tsit5 import LeanTsit5

_PATIENCE_WITH_FALLBACK = Patience(taken=0, to_come=300)
_PATIENCE_ALONE = Patience(taken=3000, to_come=3000)
"""Higher, since giving up then costs the compilation of another program."""


class Outcome(NamedTuple):
    status: Array
    reached: Array
    """The time at which the solve ended."""
    steps: Array


class Solution(NamedTuple):
    states: Float[Array, "times columns states"]
    """Within this module, the last two axes are a system's own: states, then padded columns."""
    outcome: Outcome


def integrate(system: System, ts: Float[Array, " times"], settings: Settings) -> Solution:
    """Solve `system`. A failure is a status, with NaN at the times that were not reached."""
    solve = _controlled if settings.derivatives == "controlled" else _solve
    states, outcome = solve(system, ts, settings)
    return Solution(system.unpadded(states).swapaxes(1, 2), outcome)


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
    span = lax.stop_gradient(jnp.max(jnp.where(jnp.isinf(times), 0, times)))
    automatic = settings.solver is None
    falls_back = automatic and (settings.stiff_fallback or settings.steady)

    def sweep_stiffly(at: Position) -> tuple[Position, Readings]:
        return Sweep(system, Rodas5P(), span, settings, settles=settings.steady).run(at, times)

    def go_on_stiffly(at: Position, early: Readings) -> tuple[Position, Readings]:
        at, late = sweep_stiffly(at._replace(status=jnp.where(going_on, 0, at.status)))
        states = jnp.where(early.reached[:, None, None], early.states, late.states)
        return at, Readings(states, early.reached | late.reached)

    at = start(system, span, settings)
    if isinstance(settings.solver, Rodas5P):
        at, readings = sweep_stiffly(at)
    else:
        solver = LeanTsit5() if automatic else solvers.prepare(settings.solver, settings)
        patience = _PATIENCE_WITH_FALLBACK if falls_back else _PATIENCE_ALONE
        at, readings = Sweep(system, solver, span, settings, patience=patience).run(at, times)
        if not automatic and not isinstance(solver, diffrax.AbstractImplicitSolver):
            stiff = (at.status == Status.TOO_MANY_STEPS) & _outruns_stability(system, at)
            at = at._replace(status=jnp.where(stiff, Status.STIFF, at.status))
        if falls_back or settings.steady:
            unsettled = (at.status == Status.SUCCESS) & jnp.isinf(times[-1])
            going_on = (at.status == Status.STIFF) | unsettled
            at, readings = lax.cond(going_on, go_on_stiffly, lambda *done: done, at, readings)
    status = _verdict(at, span, times[-1], settings)
    return Solution(_spoiled(*readings), Outcome(status, lax.stop_gradient(t0 + at.t), at.steps))


def _spoiled(states: Array, reached: Array) -> Array:
    """NaN at the times not reached. A product, unlike `where`, spoils the derivatives too."""
    return states * jnp.where(reached, 1, jnp.nan)[:, None, None]


def _outruns_stability(system: System, at: Position) -> Array:
    """Whether the step is as long as the fastest mode lets an explicit solver take."""
    base, z = lax.stop_gradient((system.base, at.z[:, :1]))

    def power(_: Array, vector: Array) -> Array:
        unit = vector / jnp.linalg.norm(vector)
        return jax.jvp(lambda z: base.rule(base.t0 + at.t, z), (z,), (unit,))[1]

    fastest = lax.fori_loop(0, 20, power, jnp.cos(jnp.arange(z.size, dtype=float))[:, None])
    return at.h * jnp.linalg.norm(fastest) > 1


def _verdict(at: Position, span: Array, last: Array, settings: Settings) -> Array:
    """The status, given that a solve which runs away after its last finite time has no rest."""
    if not settings.steady:
        return jnp.where(jnp.isinf(last), Status.INVALID_TIMES, at.status)
    ran_away = (at.status == Status.TOO_MANY_STEPS) | (at.status == Status.BLOW_UP)
    ran_away |= (at.status != Status.SUCCESS) & jnp.any(jnp.abs(at.z) > 1e100)
    return jnp.where(ran_away & (at.t > span) & jnp.isinf(last), Status.NO_STEADY_STATE, at.status)


def _solve_map(system: System, ts: Array, settings: Settings) -> Solution:
    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        n, z = carry
        return n + 1, system.rule(n, z)

    def reach(carry: tuple[Array, State], target: Array) -> Any:
        def unfinished(carry: tuple[Array, State]) -> Array:
            return (carry[0] < target) & jnp.all(jnp.isfinite(carry[1]))

        n, z = while_loop(unfinished, advance, carry, settings)
        return (n, z), z

    first = jnp.round(system.base.t0).astype(int)
    (n, z), states = lax.scan(reach, (first, system.initial()), jnp.round(ts).astype(int))
    states = _spoiled(states, jnp.all(jnp.isfinite(states), axis=(1, 2)))
    return Solution(states, Outcome(finiteness(z), n.astype(float), n - first))


_controlled: Any = eqx.filter_custom_jvp(_solve)


@_controlled.def_jvp
def _controlled_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Integrate the whole Jacobian beside the state, then apply it to the tangent.

    The step controller then sees the derivatives, and the rule is linear in the tangent, so that
    it transposes for `grad`.
    """
    (system, ts, settings), (system_tangent, ts_tangent, _) = primals, tangents
    if sum(leaf.size for leaf in jax.tree.leaves(system_tangent)):
        directions, combine = _enclosing(system, system_tangent) or _basis(system, system_tangent)
        lifted = Lifted(system, directions)
        columns, outcome = _controlled(lifted, ts, settings)
        blocks = lifted.blocks(columns)
        states, tangent = blocks[:, :, 0], combine(blocks[:, :, 1 : 1 + lifted.count])
    else:
        states, outcome = _controlled(system, ts, settings)
        tangent = jnp.zeros_like(states)
    if ts_tangent is not None and system.base.is_continuous:
        finite = jnp.minimum(ts, FOREVER)
        slopes = jax.vmap(system.rule)(finite + blur(finite), states)
        tangent += jnp.where(jnp.isinf(ts)[:, None, None], 0, slopes) * ts_tangent[:, None, None]
    return Solution(states, outcome), Solution(tangent, Outcome(None, None, None))  # pyright: ignore


def _enclosing(system: System, tangent: Any) -> tuple[Any, Callable[[Array], Array]] | None:
    """The directions of the solve whose initial state holds this one, if there is such a solve."""
    if system is not system.base:
        return None
    try:
        own = lax.axis_index(DIRECTIONS)
    except NameError:
        return None
    return lax.all_gather(tangent, DIRECTIONS), lambda columns: columns[:, :, own]


def _basis(system: System, tangent: Any) -> tuple[Any, Callable[[Array], Array]]:
    """One direction for each entry that has a tangent, and how to combine their columns."""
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
    weights = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tangent)]) / sizes
    return (
        jax.tree.unflatten(structure, directions),
        lambda columns: jnp.einsum("tnkc,k->tnc", columns, weights),
    )
