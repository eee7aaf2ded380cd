"""The one optimiser loop: a bounded trust-region method on any `Objective`.

Each `step` evaluates the objective once, so that a program holds one copy of the solve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._solve.status import Status
from .objective import Expansion, Objective, Stop, Vector
from .subproblem import Proposal, propose


_FIRST_RADIUS = 1.0
_FLAT = 1e-4
"""Where no step helps, a point is an optimum if no single coordinate promises more than this."""


class State(NamedTuple):
    x: Vector
    here: Expansion
    trial: Proposal
    stage: Any
    fresh: Array
    """Whether the trial opens a stage, and so has nothing to be compared with."""
    radius: Array
    obstacle: Array
    """The status of the last trial that failed, unless full steps have succeeded since."""
    iterations: Array
    stop: Array


def init(objective: Objective, x: Vector) -> State:
    stage = objective.first_stage(x)
    shapes = jax.eval_shape(_expand, objective, x, stage)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    zero, far, none = jnp.zeros(()), jnp.array(jnp.inf), jnp.zeros((), int)
    trial = Proposal(x, zero, far, far, far, zero)
    radius, running = jnp.array(_FIRST_RADIUS), jnp.array(int(Stop.RUNNING))
    return State(
        x, blank._replace(value=far), trial, stage, jnp.array(True), radius, none, none, running
    )


def step(objective: Objective, state: State, max_iterations: Any) -> State:
    """Judge the trial point, and propose the next."""
    trial, here = state.trial, state.here
    there = _expand(objective, trial.point, state.stage)
    solved = there.status == Status.SUCCESS
    gain = here.value - there.value
    # Below the noise, values cannot judge a step, but gradients still lead the way.
    blind = trial.decrease < here.noise
    ratio = jnp.where(blind & (gain > -here.noise), 0.5, gain / trial.decrease)
    accept = solved & (state.fresh | (ratio > 1e-4))
    x = jnp.where(accept, trial.point, state.x)
    curvature = there.curvature.taught(
        here.curvature, trial.point - state.x, there.gradient - here.gradient, ~state.fresh
    )
    there = there._replace(curvature=curvature)
    here = jax.tree.map(lambda new, old: jnp.where(accept, new, old), there, here)
    radius = jnp.where(
        state.fresh, state.radius, _resized(state.radius, trial.length, ratio, solved)
    )
    proposal = propose(x, *objective.bounds(), here, radius, trial.damping)

    cleared = accept & (proposal.damping == 0)
    obstacle = jnp.where(solved, jnp.where(cleared, 0, state.obstacle), there.status)
    tolerance = objective.tolerance(state.stage)
    improving = state.fresh | (accept & (proposal.full_decrease < 0.9 * trial.full_decrease))
    lost_in_noise = ~(proposal.decrease > here.noise) & ~improving
    settled = proposal.full_decrease < tolerance
    exhausted = lost_in_noise | ((proposal.decrease < tolerance) & ~improving) | (radius < 1e-14)
    flat = settled | (proposal.single_decrease < jnp.maximum(_FLAT, 10 * here.noise))
    over = settled | exhausted
    following, was_last = objective.next_stage(x, state.stage, here)

    stop = jnp.where(state.iterations + 1 >= max_iterations, Stop.ITERATION_LIMIT, Stop.RUNNING)
    ending = jnp.where(flat, Stop.CONVERGED, jnp.where(obstacle > 0, obstacle, Stop.STALLED))
    stop = jnp.where(over & was_last, ending, stop)
    # A stage opens at the point where the last one ended, so a failure there is final.
    stop = jnp.where(state.fresh & ~solved, there.status, stop)
    return State(
        x=x,
        here=here,
        trial=proposal._replace(point=jnp.where(over & ~settled, x, proposal.point)),
        stage=jax.tree.map(lambda new, old: jnp.where(over, new, old), following, state.stage),
        fresh=over,
        radius=jnp.where(over, jnp.maximum(radius, 0.01), radius),
        obstacle=obstacle,
        iterations=state.iterations + 1,
        stop=stop.astype(int),
    )


def final_point(objective: Objective, state: State) -> Vector:
    """The point reached, put exactly on the bounds that it presses against."""
    x, here = state.x, state.here
    lower, upper = objective.bounds()
    bound = jnp.where(here.gradient > 0, lower, upper)
    room, push = jnp.abs(bound - x), jnp.abs(here.gradient)
    pressed = (room < 1e-6 * here.scale) & (room * here.curvature.diagonal() < push)
    return jnp.where(pressed & (room * push < 1e-6), bound, x)


@jax.jit
def _expand(objective: Objective, x: Vector, stage: Any) -> Expansion:
    """Under `jit`, so that `init` and `step` trace the model once between them."""
    expansion = objective.expand(x, stage)
    total = expansion.value + jnp.sum(expansion.gradient) + jnp.sum(expansion.curvature.diagonal())
    undefined = (expansion.status == Status.SUCCESS) & ~jnp.isfinite(total)
    status = jnp.where(undefined, Stop.UNDEFINED_LIKELIHOOD, expansion.status)
    return expansion._replace(status=status.astype(int))


def _resized(radius: Array, length: Array, ratio: Array, solved: Array) -> Array:
    poor = ~solved | ~(ratio > 0.25)
    grown = jnp.where(ratio > 0.75, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(poor, 0.3 * jnp.minimum(length, radius), grown)
