"""The one optimiser loop: a bounded trust-region method on any `CostFunction`.

Each `step` evaluates the objective once, so that a program holds one copy of the solve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._integrate.status import Status
from .cost import CostFunction, Expansion, Stop, Vector
from .subproblem import Proposal, propose

_FIRST_RADIUS = 0.1
"""Small, since a long first step tends to leave the start's basin, and the radius soon doubles."""
_SHORT_STEP = 1e-2
"""A last step up to this length is taken on the word of the quadratic, without a check."""
_FLAT = 1e-3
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


def init(objective: CostFunction, x: Vector) -> State:
    stage = objective.first_stage(x)
    shapes = jax.eval_shape(_expand, objective, x, stage)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    zero, far, none = jnp.zeros(()), jnp.array(jnp.inf), jnp.zeros((), int)
    trial = Proposal(x, zero, far, far, far, zero)
    radius, running = jnp.array(_FIRST_RADIUS), jnp.array(int(Stop.RUNNING))
    return State(
        x, blank._replace(value=far), trial, stage, jnp.array(True), radius, none, none, running
    )


def step(objective: CostFunction, state: State, max_iterations: Any) -> State:
    """Judge the trial point, and propose the next."""
    there = _expand(objective, state.trial.point, state.stage)
    solved = there.status == Status.SUCCESS
    x, here, radius, accepted = _judged(state, there)
    proposal = propose(x, *objective.bounds(), here, radius, state.trial.damping)

    tolerance = objective.tolerance(state.stage)
    closer = accepted & (state.fresh | (proposal.full_decrease < 0.9 * state.trial.full_decrease))
    settled = accepted & (proposal.full_decrease < tolerance)
    hopeless = ~closer & ~(proposal.decrease > jnp.maximum(here.noise, tolerance))
    failed_to_open = state.fresh & ~solved
    over = settled | hopeless | (radius < 1e-14) | failed_to_open
    following, was_last = objective.next_stage(x, state.stage, here)

    going_on = objective.guided(state.stage, here)
    cleared = accepted & (proposal.damping == 0)
    obstacle = jnp.where(solved, jnp.where(cleared, 0, state.obstacle), there.status)
    flat = settled | (proposal.single_decrease < jnp.maximum(_FLAT, 10 * here.noise))
    ending = jnp.where(flat, Stop.CONVERGED, jnp.where(obstacle > 0, obstacle, Stop.STALLED))
    stop = jnp.where(state.iterations + 1 >= max_iterations, Stop.ITERATION_LIMIT, Stop.RUNNING)
    stop = jnp.where(over & was_last, ending, stop)
    lost = failed_to_open & (was_last | ~objective.may_recover(there.status))
    stay = over & ~(settled & (proposal.length < _SHORT_STEP))
    return State(
        x=x,
        here=here._replace(value=jnp.where(failed_to_open, jnp.inf, here.value)),
        trial=proposal._replace(point=jnp.where(stay, x, proposal.point)),
        stage=jax.tree.map(lambda new, old: jnp.where(over, new, old), following, going_on),
        fresh=over,
        radius=jnp.where(over, jnp.maximum(radius, _SHORT_STEP), radius),
        obstacle=obstacle,
        iterations=state.iterations + 1,
        stop=jnp.where(lost, there.status, stop).astype(int),
    )


def final_point(objective: CostFunction, state: State) -> Vector:
    """The point reached, put exactly on the bounds that it presses against."""
    here, (lower, upper) = state.here, objective.bounds()
    tiny_step = (state.stop == Stop.CONVERGED) & (state.trial.length < _SHORT_STEP**2)
    x = jnp.where(tiny_step, state.trial.point, state.x)
    bound = jnp.where(here.gradient > 0, lower, upper)
    room, push = jnp.abs(bound - x), jnp.abs(here.gradient)
    pressed = (room < _SHORT_STEP**2 * here.scale) & (room * here.curvature.diagonal() < push)
    return jnp.where(pressed & (room * push < 1e-6), bound, x)


def _judged(state: State, there: Expansion) -> tuple[Vector, Expansion, Array, Array]:
    """The point, expansion and radius to go on from, and whether they are the trial's."""
    trial, here = state.trial, state.here
    solved, gain = there.status == Status.SUCCESS, here.value - there.value
    # Below the noise, values cannot judge a step, but gradients still lead the way.
    blind = (trial.decrease < here.noise) & (gain > -here.noise)
    ratio = gain / trial.decrease
    ratio = jnp.where(blind, jnp.fmax(ratio, 0.5), ratio)
    accepted = solved & (state.fresh | (ratio > 1e-4))
    near = ~state.fresh & (gain < 1)
    curvature = there.curvature.taught(trial.point - state.x, there.gradient - here.gradient, near)
    x, here = jax.tree.map(
        lambda new, old: jnp.where(accepted, new, old),
        (trial.point, there._replace(curvature=curvature)),
        (state.x, here),
    )
    resized = _resized(state.radius, trial.length, ratio, solved)
    return x, here, jnp.where(state.fresh, state.radius, resized), accepted


@jax.jit
def _expand(objective: CostFunction, x: Vector, stage: Any) -> Expansion:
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
