"""Descent with any optax optimiser."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays import select
from .._linalg.products import Vector
from .cost import CostFunction, Stop
from .optimiser import Minimum, Optimiser, finite_or_nan

if TYPE_CHECKING:
    from optax import GradientTransformation

_PATIENCE = 200
"""It has converged when this many iterations have gained less than `_LEAST_GAIN`."""
_LEAST_GAIN = 1e-6
_MOST_RETREATS = 30
"""Each halves the distance to the best point, so that a billionth of it is left after these."""


class _DescentState(NamedTuple):
    x: Vector
    optax_state: PyTree
    best: Vector
    best_value: Array
    last_gain_value: Array
    """The best value when it last improved by `_LEAST_GAIN`."""
    since_gain: Array
    retreats: Array
    iterations: Array
    stop: Array


class OptaxDescent(Optimiser[CostFunction, _DescentState, Minimum]):
    """Steps are clipped to the bounds. After a failed evaluation it retreats toward the best point."""

    name = "optax"
    transformation: "GradientTransformation" = eqx.field(static=True)

    def init(self, cost: CostFunction, x: Vector) -> _DescentState:
        far, zero, running = jnp.array(jnp.inf), jnp.zeros((), int), jnp.array(int(Stop.RUNNING))
        return _DescentState(x, self.transformation.init(x), x, far, far, zero, zero, zero, running)

    def step(self, cost: CostFunction, state: _DescentState) -> _DescentState:
        import optax

        evaluate = jax.jit(lambda x: cost.value(x))  # So that a line search shares the trace.
        (value, status), gradient = jax.value_and_grad(evaluate, has_aux=True)(state.x)
        broken = (status == 0) & ~jnp.all(jnp.isfinite(gradient))
        status = jnp.where(broken, cost.gradient_failure, status)
        evaluated = status == 0
        gradient = jnp.where(evaluated, gradient, 0)
        # Line searches, as in L-BFGS, need the extra arguments; other optimisers ignore them.
        update, optax_state = optax.with_extra_args_support(self.transformation).update(
            gradient,
            state.optax_state,
            state.x,
            value=value,
            grad=gradient,
            value_fn=lambda x: evaluate(jnp.clip(x, *cost.bounds()))[0],
        )
        moved = jnp.clip(state.x + jnp.asarray(update), *cost.bounds())
        usable = evaluated & jnp.all(jnp.isfinite(moved))
        better = evaluated & (value < state.best_value)
        gained = evaluated & (value < state.last_gain_value - _LEAST_GAIN)
        best = jnp.where(better, state.x, state.best)
        since_gain = jnp.where(gained, 0, state.since_gain + 1)
        retreats = jnp.where(evaluated, 0, state.retreats + 1)

        stop = self.stop_at_limit(state.iterations)
        # Without a gain, it is an optimum only if the iterates have come to rest near the best.
        at_rest = value < state.best_value + 1e-3
        stop = jnp.where((since_gain >= _PATIENCE) & at_rest & evaluated, Stop.CONVERGED, stop)
        hopeless = ~evaluated & ((state.iterations == 0) | (retreats > _MOST_RETREATS))
        stop = jnp.where(hopeless | cost.is_fatal(status), status, stop)
        return _DescentState(
            x=jnp.where(usable, moved, 0.5 * (state.x + best)),
            optax_state=select(usable, optax_state, state.optax_state),
            best=best,
            best_value=jnp.where(better, value, state.best_value),
            last_gain_value=jnp.where(gained, value, state.last_gain_value),
            since_gain=since_gain,
            retreats=retreats,
            iterations=state.iterations + 1,
            stop=stop.astype(int),
        )

    def result(self, cost: CostFunction, state: _DescentState) -> Minimum:
        return Minimum(state.best, finite_or_nan(state.best_value), state.stop, state.iterations)
