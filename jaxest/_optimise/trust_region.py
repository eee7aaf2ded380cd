"""A bounded trust-region method, as in chapter 4 of Nocedal and Wright's Numerical Optimization."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import select
from .._linalg.products import Vector
from .cost import Expansion, StagedCost, StageT, Stop
from .optimiser import Minimum, Optimiser, finite_or_nan
from .subproblem import Proposal, propose

_FIRST_RADIUS = 0.1
"""Small, since a long first step tends to leave the start's basin, and the radius soon doubles."""
_LEAST_RADIUS = 1e-14
"""A shorter step is lost in the rounding of the point."""
_SHORT_STEP = 1e-2
"""A last step up to this length is taken without an evaluation to check it."""
_BENT_STEP = 3e-2
"""Below this length the two paths of a step hardly differ, except across a narrow valley."""
_GOOD_RATIO = 0.75
"""A step is good if it gains this share of what was promised."""
_FLAT = 1e-3
"""Where no step helps, a point is an optimum if no single coordinate promises more than this."""


class TrustRegionState(NamedTuple):
    x: Vector
    here: Expansion
    trial: Proposal
    stage: PyTree
    opens_stage: Array
    """Whether the trial is the first of its stage, and so has nothing to be compared with."""
    radius: Array
    last_failure: Array
    """The status of the last trial that failed, unless full steps have succeeded since."""
    iterations: Array
    stop: Array
    on_other_path: Array
    """Whether steps follow the cost's `other_path`."""


class TrustRegion(Optimiser[StagedCost[PyTree], TrustRegionState, Minimum]):
    name = "trust region"

    def init(self, cost: StagedCost[StageT], x: Vector) -> TrustRegionState:
        stage = cost.first_stage(x)
        shapes = jax.eval_shape(_expand, cost, x, stage)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        zero, far, none = jnp.zeros(()), jnp.array(jnp.inf), jnp.zeros((), int)
        here, trial = blank._replace(value=far), Proposal(x, zero, far, far, far, zero)
        radius, running = jnp.array(_FIRST_RADIUS), jnp.array(int(Stop.RUNNING))
        yes, no = jnp.array(True), jnp.array(False)
        return TrustRegionState(x, here, trial, stage, yes, radius, none, none, running, no)

    def step(self, cost: StagedCost[StageT], state: TrustRegionState) -> TrustRegionState:
        """Judge the trial point, and propose the next."""
        there = _expand(cost, state.trial.point, state.stage)
        evaluated = there.status == 0
        x, here, radius, accepted, good = _judge_trial(state, there)
        proposal = propose(x, *cost.bounds(), here, radius, state.trial.damping)
        on_other_path = state.on_other_path
        if (other := cost.other_path(x, proposal.point)) is not None:
            # If even a short step disappoints, the valley may be bent. So try the other path.
            switches = ~on_other_path & (state.trial.length < _BENT_STEP)
            on_other_path = jnp.where(good | state.opens_stage, on_other_path, switches)
            proposal = proposal._replace(point=jnp.where(on_other_path, other, proposal.point))

        # A stage is over once it has converged, or the promised decrease is lost in the noise and
        # the gradient has stopped shrinking.
        tolerance, opening = cost.tolerance(state.stage), state.opens_stage
        closer = accepted & (opening | (proposal.full_decrease < 0.9 * state.trial.full_decrease))
        converged = accepted & (proposal.full_decrease < tolerance)
        stalled = ~closer & ~(proposal.decrease > jnp.maximum(here.noise, tolerance))
        failed_to_open = opening & ~evaluated
        over = converged | stalled | (radius < _LEAST_RADIUS) | failed_to_open
        following, was_last = cost.next_stage(state.stage, here)
        continued = cost.continued_stage(state.stage, here)

        # A stall on a slope is blamed on a recent failed evaluation, if there was one.
        cleared = accepted & (proposal.damping == 0)
        failure = jnp.where(evaluated, jnp.where(cleared, 0, state.last_failure), there.status)
        flat = converged | (proposal.single_decrease < jnp.maximum(_FLAT, 10 * here.noise))
        ending = jnp.where(flat, Stop.CONVERGED, jnp.where(failure > 0, failure, Stop.STALLED))
        stop = self.stop_at_limit(state.iterations)
        stop = jnp.where(over & was_last, ending, stop)
        hopeless = failed_to_open & (was_last | ~cost.may_recover(there.status))
        stay = over & ~(converged & (proposal.length < _SHORT_STEP))
        return TrustRegionState(
            x=x,
            here=here._replace(value=jnp.where(failed_to_open, jnp.inf, here.value)),
            trial=proposal._replace(point=jnp.where(stay, x, proposal.point)),
            stage=select(over, following, continued),
            opens_stage=over,
            radius=jnp.where(over, jnp.maximum(radius, _SHORT_STEP), radius),
            last_failure=failure,
            iterations=state.iterations + 1,
            stop=jnp.where(hopeless, there.status, stop).astype(int),
            on_other_path=on_other_path,
        )

    def result(self, cost: StagedCost[StageT], state: TrustRegionState) -> Minimum:
        value = finite_or_nan(state.here.value)
        return Minimum(final_point(cost, state), value, state.stop, state.iterations)


def final_point(cost: StagedCost[StageT], state: TrustRegionState) -> Vector:
    """The point reached, put exactly on its active bounds, which the barrier only approaches."""
    here, (lower, upper) = state.here, cost.bounds()
    tiny_step = (state.stop == Stop.CONVERGED) & (state.trial.length < _SHORT_STEP**2)
    x = jnp.where(tiny_step, state.trial.point, state.x)
    bound = jnp.where(here.gradient > 0, lower, upper)
    room, slope = jnp.abs(bound - x), jnp.abs(here.gradient)
    # A bound is active if it is near, and the Newton step in that coordinate would cross it.
    active = (room < _SHORT_STEP**2 * here.scale) & (room * here.curvature.diagonal() < slope)
    return jnp.where(active & (room * slope < 1e-6), bound, x)


def _judge_trial(
    state: TrustRegionState, there: Expansion
) -> tuple[Vector, Expansion, Array, Array, Array]:
    """The point, expansion and radius to go on from; whether the trial was taken; and if it was good."""
    trial, here = state.trial, state.here
    evaluated, gain = there.status == 0, here.value - there.value
    # Below the noise, values cannot judge a step, but gradients still lead the way.
    below_noise = (trial.decrease < here.noise) & (gain > -here.noise)
    ratio = gain / trial.decrease
    ratio = jnp.where(below_noise, jnp.fmax(ratio, 0.5), ratio)
    accepted = evaluated & (state.opens_stage | (ratio > 1e-4))
    # With large residuals, Gauss-Newton converges only linearly, and its steps line up with the
    # direction in which its curvature is most wrong. Near an optimum, one update corrects that.
    near = ~state.opens_stage & ((gain < 1) | there.curvature.is_learnt)
    point = trial.point if there.point is None else there.point
    step, change = point - state.x, there.gradient - here.gradient
    there = there._replace(curvature=there.curvature.bfgs_update(step, change, near))
    x, here = select(accepted, (point, there), (state.x, here))
    good = evaluated & (ratio > _GOOD_RATIO)
    resized = _next_radius(state.radius, trial.length, ratio, evaluated)
    return x, here, jnp.where(state.opens_stage, state.radius, resized), accepted, good


@jax.jit
def _expand(cost: StagedCost[StageT], x: Vector, stage: StageT) -> Expansion:
    """Under `jit`, so that `init` and `step` trace the cost once between them."""
    expansion = cost.expand(x, stage)
    total = expansion.value + jnp.sum(expansion.gradient) + jnp.sum(expansion.curvature.diagonal())
    undefined = (expansion.status == 0) & ~jnp.isfinite(total)
    status = jnp.where(undefined, Stop.UNDEFINED_LIKELIHOOD, expansion.status)
    return expansion._replace(status=status.astype(int))


def _next_radius(radius: Array, length: Array, ratio: Array, evaluated: Array) -> Array:
    """The textbook rule, by the ratio of the actual decrease to the promised one."""
    poor = ~evaluated | ~(ratio > 0.25)
    grown = jnp.where(ratio > _GOOD_RATIO, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(poor, 0.3 * jnp.minimum(length, radius), grown)
