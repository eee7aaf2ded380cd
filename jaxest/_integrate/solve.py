"""The one solve: a system's states at sorted times, with a change of solver if it is stiff."""

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import select
from .._dynamics.mode import Mode
from .._dynamics.system import State, System
from .choice import choose_solvers
from .position import Position, finiteness, start
from .settings import Settings
from .status import Outcome, Solution, Status, nan_unless
from .stepping import Samples, Stepper, StiffnessLimits

LIMITS_WITH_FALLBACK = StiffnessLimits(taken=0, to_come=300)
"""With both solvers compiled, changing over costs little."""


def solve(system: System, times: Array, settings: Settings) -> tuple[Solution, Mode | None]:
    """The solution and, if the state may slide, its mode at each time.

    A failure is a status, with NaN at the times that were not reached.
    """
    if system.base.dynamics.is_integrated:
        return integrate(system, times, settings)[:2]
    return _solve_map(system, times, settings)


def finite_span(times: Array) -> Array:
    return lax.stop_gradient(jnp.max(jnp.where(jnp.isinf(times), 0, times)))


def integrate(
    system: System, times: Array, settings: Settings
) -> tuple[Solution, Mode | None, Position]:
    """`solve` for an ODE, with the position at which it ended."""
    t0 = system.base.t0
    times = times - t0
    span = finite_span(times)
    automatic = settings.solver is None
    falls_back = automatic and (settings.stiff_fallback or settings.steady)

    solver, stiff_solver = choose_solvers(system.base, settings)

    def run_stiff(at: Position) -> tuple[Position, Samples]:
        return Stepper(system, stiff_solver, span, settings, settles=settings.steady).run(at, times)

    def continue_stiff(at: Position, early: Samples) -> tuple[Position, Samples]:
        at, late = run_stiff(at._replace(status=jnp.where(going_on, 0, at.status)))
        return at, jax.vmap(select)(early.reached, early, late)

    at = start(system, system.initial(), span, settings)
    if solver is None:
        at, samples = run_stiff(at)
    else:
        limits = LIMITS_WITH_FALLBACK if falls_back else _limits_alone(len(at.z))
        at, samples = Stepper(system, solver, span, settings, limits=limits).run(at, times)
        if not automatic and not isinstance(solver, diffrax.AbstractImplicitSolver):
            stiff = (at.status == Status.TOO_MANY_STEPS) & _outruns_stability(system, at)
            at = at._replace(status=jnp.where(stiff, Status.STIFF, at.status))
        if falls_back or settings.steady:
            unsettled = (at.status == Status.SUCCESS) & jnp.isinf(times[-1])
            going_on = (at.status == Status.STIFF) | unsettled
            at, samples = lax.cond(going_on, continue_stiff, lambda *done: done, at, samples)
    status = _final_status(at, span, times[-1], settings)
    states = samples.states * nan_unless(samples.reached)[:, None, None]
    outcome = Outcome(status, lax.stop_gradient(t0 + at.t), at.steps)
    return Solution(states, outcome), samples.modes, at


def _limits_alone(states: int) -> StiffnessLimits:
    """Higher, since giving up then costs another compilation. A large model repays that sooner."""
    steps = min(max(60_000 // states, 300), 3000)
    return StiffnessLimits(taken=steps, to_come=steps)


def _outruns_stability(system: System, at: Position) -> Array:
    """Whether the step is as long as the fastest mode lets an explicit solver take."""
    base, z = lax.stop_gradient((system.base, at.z[:, :1]))

    def power(_: Array, vector: Array) -> Array:
        unit = vector / jnp.linalg.norm(vector)
        return jax.jvp(lambda z: base.rule(base.t0 + at.t, z, at.mode), (z,), (unit,))[1]

    # The power method. Its start need only be unlike any eigenvector.
    fastest = lax.fori_loop(0, 20, power, jnp.cos(jnp.arange(z.size, dtype=float))[:, None])
    return at.h * jnp.linalg.norm(fastest) > 1


def _final_status(at: Position, span: Array, last: Array, settings: Settings) -> Array:
    """The status, given that a solve which runs away after its last finite time has no rest."""
    if not settings.steady:
        return jnp.where(jnp.isinf(last), Status.INVALID_TIMES, at.status)
    ran_away = (at.status == Status.TOO_MANY_STEPS) | (at.status == Status.BLOW_UP)
    ran_away |= (at.status != Status.SUCCESS) & jnp.any(jnp.abs(at.z) > 1e100)
    return jnp.where(ran_away & (at.t > span) & jnp.isinf(last), Status.NO_STEADY_STATE, at.status)


def _solve_map(system: System, times: Array, settings: Settings) -> tuple[Solution, Mode | None]:
    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        n, z = carry
        return n + 1, system.rule(n, z)

    def reach(carry: tuple[Array, State], target: Array) -> tuple[tuple[Array, State], State]:
        def unfinished(carry: tuple[Array, State]) -> Array:
            return (carry[0] < target) & jnp.all(jnp.isfinite(carry[1]))

        n, z = settings.derivatives.while_loop(unfinished, advance, carry)
        return (n, z), z

    first = jnp.round(system.base.t0).astype(int)
    (n, z), states = lax.scan(reach, (first, system.initial()), jnp.round(times).astype(int))
    states *= nan_unless(jnp.all(jnp.isfinite(states), axis=(1, 2)))[:, None, None]
    return Solution(states, Outcome(finiteness(z), n.astype(float), n - first)), None
