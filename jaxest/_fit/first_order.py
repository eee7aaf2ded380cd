"""Descent with any optax optimiser, on gradients from reverse mode."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._derivatives import REVERSE
from .._integrate.status import Status
from .._optimise.cost import Stop, Vector
from .._problem.evaluate import with_settings
from .._problem.packed import PackedProblem
from .search import End, Optimiser
from .single_shooting import posterior_value

_PATIENCE = 200
"""It has converged when this many iterations have gained less than `_LEAST_GAIN`."""
_LEAST_GAIN = 1e-6
_MOST_RETREATS = 30


class _State(NamedTuple):
    x: Vector
    inner: Any
    best: Vector
    best_value: Array
    milestone: Array
    """The best value when it last improved noticeably."""
    idle: Array
    retreats: Array
    iterations: Array
    stop: Array


class OptaxDescent(Optimiser):
    """Steps are clipped to the bounds, and a failed solve retreats toward the best point so far."""

    name = "optax"
    transformation: Any = eqx.field(static=True)
    max_iterations: Any

    def init(self, packed: PackedProblem, x: Vector) -> _State:
        far, zero, running = jnp.array(jnp.inf), jnp.zeros((), int), jnp.array(int(Stop.RUNNING))
        return _State(x, self.transformation.init(x), x, far, far, zero, zero, zero, running)

    def step(self, packed: PackedProblem, state: _State) -> _State:
        import optax

        packed = with_settings(packed, derivatives=REVERSE)
        evaluate = jax.jit(lambda x: posterior_value(packed, x))
        (value, status), gradient = jax.value_and_grad(evaluate, has_aux=True)(state.x)
        broken = (status == 0) & ~jnp.all(jnp.isfinite(gradient))
        status = jnp.where(broken, Status.DERIVATIVE_NOT_FINITE, status)
        solved = status == 0
        # Line searches, as in L-BFGS, need the extra arguments; other optimisers ignore them.
        update, inner = optax.with_extra_args_support(self.transformation).update(
            jnp.where(solved, gradient, 0),
            state.inner,
            state.x,
            value=value,
            grad=jnp.where(solved, gradient, 0),
            value_fn=lambda x: evaluate(jnp.clip(x, packed.box.lower, packed.box.upper))[0],
        )
        moved = jnp.clip(state.x + jnp.asarray(update), packed.box.lower, packed.box.upper)
        usable = solved & jnp.all(jnp.isfinite(moved))
        better, noticeable = (
            solved & (value < state.best_value),
            solved & (value < state.milestone - _LEAST_GAIN),
        )
        best = jnp.where(better, state.x, state.best)
        idle, retreats = (
            jnp.where(noticeable, 0, state.idle + 1),
            jnp.where(solved, 0, state.retreats + 1),
        )

        stop = jnp.where(
            state.iterations + 1 >= self.max_iterations, Stop.ITERATION_LIMIT, Stop.RUNNING
        )
        # Without a gain, it is an optimum only if the iterates have come to rest near the best.
        at_rest = value < state.best_value + 1e-3
        stop = jnp.where((idle >= _PATIENCE) & at_rest & solved, Stop.CONVERGED, stop)
        stop = jnp.where(
            ~solved & ((state.iterations == 0) | (retreats > _MOST_RETREATS)), status, stop
        )
        stop = jnp.where(packed.settings.will_be_retried(status), status, stop)
        return _State(
            x=jnp.where(usable, moved, 0.5 * (state.x + best)),
            inner=jax.tree.map(lambda new, old: jnp.where(usable, new, old), inner, state.inner),
            best=best,
            best_value=jnp.where(better, value, state.best_value),
            milestone=jnp.where(noticeable, value, state.milestone),
            idle=idle,
            retreats=retreats,
            iterations=state.iterations + 1,
            stop=stop.astype(int),
        )

    def end(self, packed: PackedProblem, state: _State) -> End:
        value = jnp.where(jnp.isfinite(state.best_value), state.best_value, jnp.nan)
        return End(state.best, value, state.stop, state.iterations)
