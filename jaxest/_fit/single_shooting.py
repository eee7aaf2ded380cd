"""The objective of single shooting: a form's negative log-likelihood plus its priors and penalties."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._derivatives import CONTROLLED
from .._derivatives.directions import parameter_sizes
from .._integrate.status import Status
from .._linalg.dense import gram
from .._model.base import ODE
from .._optimise.cost import CostFunction, Expansion, Stop, Vector
from .._optimise.curvature import Dense
from .._problem.evaluate import with_settings
from .._problem.packed import PackedProblem, Prediction

# An entry for each stage. Far from an optimum, a loose solve steers as well as a tight one. The
# last stage is the problem itself, at its own tolerance.
_SOLVER_RTOLS = np.array([1e-4, 1e-6, 0.0])
_SMOOTHINGS = np.array([1e-2, 1e-5, 1e-8])
_FLOORS = np.array([1e-3, 1e-9, 0.0])
_TOLERANCES = np.array([1e-2, 1e-7, 1e-9])
_EXACT_TOLERANCE = 1e-17
"""The last tolerance where there is no solver's error."""
_ROUNDING = 1e-15
_LEAST_EFFECT = 1e-2


class Stage(NamedTuple):
    index: Array
    typical: Vector
    """The size of each coordinate, as far as the start and the bounds tell."""
    max_steps: Array


class SingleShootingCost(CostFunction):
    packed: PackedProblem

    def bounds(self) -> tuple[Vector, Vector]:
        return self.packed.box.lower, self.packed.box.upper

    def first_stage(self, x: Vector) -> Stage:
        return Stage(
            jnp.zeros((), int), typical_sizes(self.packed, x), self.packed.settings.max_steps
        )

    def tolerance(self, stage: Stage) -> Array:
        last = _TOLERANCES[-1] if self._integrates else _EXACT_TOLERANCE
        return jnp.array([*_TOLERANCES[:-1], last])[stage.index]

    def next_stage(self, x: Vector, stage: Stage, expansion: Expansion) -> tuple[Stage, Array]:
        last = len(_TOLERANCES) - 1
        index = jnp.minimum(stage.index + 1, last)
        return Stage(index, stage.typical, self.packed.settings.max_steps), stage.index == last

    def guided(self, stage: Stage, here: Expansion) -> Stage:
        """A trial that needs far more steps than the current point has strayed: cut it short."""
        enough = 1000 + 10 * here.details
        return stage._replace(max_steps=jnp.minimum(enough, self.packed.settings.max_steps))

    def may_recover(self, status: Array) -> Array:
        """A tighter solve may not stray where the model is undefined, but it cannot be quicker."""
        return (status != Status.STIFF) & (status != Status.TOO_MANY_STEPS)

    def expand(self, x: Vector, stage: Stage) -> Expansion:
        rtol = jnp.maximum(self.packed.settings.rtol, jnp.asarray(_SOLVER_RTOLS)[stage.index])
        packed = with_settings(
            self.packed, rtol=rtol, max_steps=stage.max_steps, derivatives=CONTROLLED
        )
        values = packed.box.to_natural(x)
        sizes = jnp.where(packed.box.is_log, values, jnp.maximum(jnp.abs(x), 1e-3 * stage.typical))
        prediction = packed.linearise(values, parameter_sizes(sizes))
        prediction = _floored(packed, prediction, jnp.asarray(_FLOORS)[stage.index])
        smoothing = jnp.asarray(_SMOOTHINGS)[stage.index]
        value, gradient, matrix, exposure = _quadratic(packed, values, prediction, smoothing)
        slope = packed.box.slope(values)
        curvature = Dense(matrix * slope[:, None] * slope[None, :])
        error = rtol if self._integrates else _ROUNDING
        return Expansion(
            value=value,
            gradient=gradient * slope,
            curvature=curvature,
            scale=step_scales(packed, x, stage.typical, curvature.diagonal()),
            noise=error * exposure + _ROUNDING * (jnp.abs(value) + packed.likelihood.present.size),
            status=prediction.status,
            details=jnp.max(prediction.outcome.steps),
        )

    @property
    def _integrates(self) -> bool:
        return issubclass(self.packed.layout.kind, ODE)


def typical_sizes(packed: PackedProblem, x: Vector) -> Vector:
    """A size for each coordinate that does not vanish when it passes through zero."""
    width = packed.box.upper - packed.box.lower
    bounded = jnp.isfinite(width) & (width > 0)
    return jnp.where(bounded, jnp.maximum(jnp.abs(x), 0.1 * width), parameter_sizes(x))


def step_scales(packed: PackedProblem, x: Vector, typical: Vector, diagonal: Vector) -> Vector:
    """A large change in each coordinate.

    On the linear scale that is its own size; or, near zero, the change that would move the
    residuals by as much as they are. On the log scale it is about a factor of e, and more for a
    coordinate that has less effect than the others, so that it keeps up with them.
    """
    is_log = packed.box.is_log
    effective = jnp.sqrt(packed.likelihood.present.size / diagonal)
    linear = jnp.maximum(jnp.abs(x), jnp.minimum(typical, effective))
    average = jnp.sum(jnp.where(is_log, diagonal, 0)) / jnp.maximum(jnp.sum(is_log), 1)
    return jnp.where(is_log, lax.rsqrt(diagonal / (average + 1e-100) + _LEAST_EFFECT), linear)


def _floored(packed: PackedProblem, prediction: Prediction, share: Array) -> Prediction:
    if not any(
        distribution.needs_positive_mean for distribution in packed.likelihood.distributions
    ):
        return prediction
    assert prediction.jacobian is not None
    signals, raised = packed.likelihood.floored(prediction.signals, share)
    return Prediction(
        signals, jnp.where(raised[..., None], 0, prediction.jacobian), prediction.outcome
    )


def _quadratic(
    packed: PackedProblem, values: Vector, prediction: Prediction, smoothing: Array
) -> Any:
    """Value, gradient and Gauss-Newton matrix by natural values; and the value's change per unit of
    relative error in the signals."""
    signals, jacobian, _ = prediction
    assert jacobian is not None
    value, by_signal, factors = packed.likelihood.local(signals, smoothing)
    rows = jnp.sum(factors[..., None] * jacobian[:, :, None], axis=3)
    gradient, matrix = packed.assemble(
        jnp.sum(by_signal[..., None] * jacobian, axis=(1, 2)),
        gram(rows.reshape(len(rows), -1, rows.shape[-1])),
    )
    for term in packed.terms:
        cost = term.cost(values, smoothing)
        value, gradient = value + cost.value, gradient + cost.gradient
        matrix += term.steered(values, gradient, cost)
    return value, gradient, matrix, jnp.sum(jnp.abs(by_signal * signals))


def posterior_value(packed: PackedProblem, x: Vector) -> tuple[Array, Array]:
    """The objective alone, and a code as in `Stop`. It is infinite where that is not zero."""
    values = packed.box.to_natural(x)
    prediction = packed.predict(values)
    levels = packed.likelihood.best_levels(lax.stop_gradient(prediction.signals))
    value = packed.likelihood.nll(prediction.signals, levels) + packed.penalty(values)
    undefined = (prediction.status == 0) & ~jnp.isfinite(value)
    status = jnp.where(undefined, Stop.UNDEFINED_LIKELIHOOD, prediction.status).astype(int)
    return jnp.where(status == 0, value, jnp.inf), status
