"""Stops a start that gains too little for the solver steps that it takes.

Some starts crawl along a valley for thousands of iterations, or stray to where each solve takes a
hundred times the usual steps. The rule counts a start's own work, and not seconds, so that its end
depends neither on the machine nor on the other starts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._integrate.status import Status
from ..._linalg.products import Vector
from ..._optimise.cost import Stop
from ..._optimise.optimiser import Minimum, Optimiser
from ..._optimise.trust_region import TrustRegion, TrustRegionState
from .cost import SingleShootingCost

# Work is counted in rounds. A round takes both `_ROUND_STEPS` solver steps and `patience` iterations.
_ROUND_STEPS = 100_000
"""This is a few seconds for a small model. A start that needs less holds nobody up."""
_MOST_WEIGHT = 7.0
"""A dear iteration counts as several of the start's cheapest, but as no more than this."""
_FIRST_GAIN, _GAIN_FACTOR = 0.1, 3.0
"""What a start must gain within a round: the first figure, times the second for each further round."""
_SOLVER_ORDER = 5


class _PacedState(NamedTuple):
    loop: TrustRegionState
    cheapest: Array
    """The fewest steps of any point so far, as they would be at a tolerance of 1."""
    spent: Float[Array, "2"]
    """The rounds so far, by steps and by iterations."""
    spent_at_gain: Float[Array, "2"]
    value_at_gain: Array

    @property
    def stop(self) -> Array:
        return self.loop.stop


class PacedTrustRegion(Optimiser[SingleShootingCost, _PacedState, Minimum]):
    """The trust region, until a round of work passes without a gain."""

    name = TrustRegion.name
    patience: np.ndarray
    """If this is `max_iterations`, a model that is equally dear everywhere is never stopped."""

    def init(self, cost: SingleShootingCost, x: Vector) -> _PacedState:
        far, none = jnp.array(jnp.inf), jnp.zeros(2)
        return _PacedState(TrustRegion(self.max_iterations).init(cost, x), far, none, none, far)

    def step(self, cost: SingleShootingCost, state: _PacedState) -> _PacedState:
        before = state.loop
        loop = TrustRegion(self.max_iterations).step(cost, before)
        value, failure = loop.here.value, loop.last_failure
        # A trial that was turned down leaves no count. If it ran out of steps, it took all it had.
        ran_out = (failure == Status.TOO_MANY_STEPS) | (failure == Status.STIFF)
        ran_out &= value == before.here.value
        steps = jnp.where(ran_out, before.stage.max_steps, loop.here.details) + 1.0
        effort = steps * cost.solver_rtol(before.stage) ** (1 / _SOLVER_ORDER)
        cheapest = jnp.where(jnp.isfinite(value), jnp.fmin(state.cheapest, effort), jnp.inf)
        weight = jnp.minimum(effort / cheapest, _MOST_WEIGHT)
        spent = state.spent + jnp.stack([steps / _ROUND_STEPS, weight / self.patience])

        needed = _FIRST_GAIN * _GAIN_FACTOR ** jnp.maximum(jnp.minimum(*spent) - 1, 0)
        gained = ~(state.value_at_gain - value < needed)
        spent_at_gain = jnp.where(gained, spent, state.spent_at_gain)
        is_slow = (jnp.minimum(*(spent - spent_at_gain)) > 1) & (loop.stop == Stop.RUNNING)
        # A start that the explicit solver holds back gets another run with the stiff one.
        ending = jnp.where(cost.is_fatal(failure), failure, Stop.TOO_SLOW)
        loop = loop._replace(stop=jnp.where(is_slow, ending, loop.stop))
        value_at_gain = jnp.where(gained, value, state.value_at_gain)
        return _PacedState(loop, cheapest, spent, spent_at_gain, value_at_gain)

    def result(self, cost: SingleShootingCost, state: _PacedState) -> Minimum:
        return TrustRegion(self.max_iterations).result(cost, state.loop)

    def __identity__(self) -> TrustRegion:
        """The checkpoints of earlier releases, which had no such rule, still hold."""
        return TrustRegion(self.max_iterations)
