"""The cost of single shooting: the negative log-likelihood, plus priors and penalties."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._derivatives.directions import parameter_sizes
from .._dynamics.kinds import dynamics_of
from .._integrate.status import Status
from .._linalg.dense import gram
from .._linalg.products import Vector
from .._linalg.qr import FactoredMatrix, semidefinite_root, triangular_root
from .._linalg.symmetric import DenseMatrix, LearntMatrix, SymmetricMatrix
from .._optimise.cost import CostFunction, Expansion, StagedCost, Stop
from .._problem.evaluate import predict_by_unknowns, with_settings
from .._problem.packed import PackedProblem, Prediction
from .._problem.priors import Cost, Term

# An entry for each stage. Far from an optimum, a loose solve steers as well as a tight one. The
# last stage is the problem itself, at its own tolerance.
_SOLVER_RTOLS = np.array([1e-4, 1e-6, 0.0])
_SMOOTHINGS = np.array([1e-2, 1e-5, 1e-8])
"""The width over which kinks, such as that of Laplace noise, are rounded off."""
_FLOORS = np.array([1e-3, 1e-9, 0.0])
"""Predictions that must be positive are raised to this share of their measured values."""
_TOLERANCES = np.array([1e-2, 1e-7, 1e-9])
_EXACT_TOLERANCE = 1e-17
"""The last tolerance where there is no solver's error."""
_LEAST_EFFECT = 1e-2
"""Keeps the steps of a coordinate without any effect within ten times the usual ones."""
_LARGEST_FALL = 1e-2
"""A straight step takes a value on the log scale down to this share of itself, at most."""
_LARGE_OFFSET = 1e3
"""Times that lie this many times their span from zero are timestamps."""
_GAUSS_NEWTON_ADVANTAGE = 8
"""Adjoints must be about this much cheaper to repay the further iterations that they need."""

ROUNDING = 1e-15
"""The relative error of a value that a few operations have rounded."""


class _AccuracyStage(NamedTuple):
    number: Array
    typical: Vector
    """The size of each coordinate, as far as the start and the bounds tell."""
    max_steps: Array
    curvature: SymmetricMatrix | None = None
    """What has been learnt of it so far, if it cannot be computed."""


class SingleShootingCost(CostFunction, StagedCost[_AccuracyStage]):
    """A function of the unknowns on their search scale, differentiated by the problem's own rule."""

    gradient_failure = Status.DERIVATIVE_NOT_FINITE
    packed: PackedProblem

    def bounds(self) -> tuple[Vector, Vector]:
        return jnp.asarray(self.packed.box.lower), jnp.asarray(self.packed.box.upper)

    def value(self, x: Vector) -> tuple[Array, Array]:
        packed, values = self.packed, self.packed.box.to_natural(x)
        # Under the other rules, the gradient comes from the Jacobian by the unknowns.
        reverses = packed.settings.derivatives.reverses_steps or packed.uses_adjoint
        prediction = packed.predict(values) if reverses else predict_by_unknowns(values, packed)
        # At the best noise levels, moving them changes nothing to first order.
        levels = packed.likelihood.best_levels(lax.stop_gradient(prediction.signals))
        value = packed.likelihood.nll(prediction.signals, levels) + packed.penalty(values)
        undefined = (prediction.status == 0) & ~jnp.isfinite(value)
        status = jnp.where(undefined, Stop.UNDEFINED_LIKELIHOOD, prediction.status).astype(int)
        return jnp.where(status == 0, value, jnp.inf), status

    def scale(self, x: Vector) -> Vector:
        return jnp.where(self.packed.box.is_log, 1.0, typical_sizes(self.packed, x))

    def is_fatal(self, status: Array) -> Array:
        return self.packed.settings.will_be_retried(status)

    def first_stage(self, x: Vector) -> _AccuracyStage:
        packed = self.packed
        return _AccuracyStage(
            jnp.zeros((), int), typical_sizes(packed, x), packed.settings.max_steps
        )

    def tolerance(self, stage: _AccuracyStage) -> Array:
        is_integrated = dynamics_of(self.packed.layout).is_integrated
        last = _TOLERANCES[-1] if is_integrated else _EXACT_TOLERANCE
        return jnp.array([*_TOLERANCES[:-1], last])[stage.number]

    def next_stage(self, stage: _AccuracyStage, here: Expansion) -> tuple[_AccuracyStage, Array]:
        last = len(_TOLERANCES) - 1
        number = jnp.minimum(stage.number + 1, last)
        following = self.continued_stage(stage, here)._replace(
            number=number, max_steps=self.packed.settings.max_steps
        )
        return following, stage.number == last

    def continued_stage(self, stage: _AccuracyStage, here: Expansion) -> _AccuracyStage:
        """A trial that needs far more steps than the current point has strayed: cut it short."""
        enough = 1000 + 10 * here.details
        return stage._replace(max_steps=jnp.minimum(enough, self.packed.settings.max_steps))

    def may_recover(self, status: Array) -> Array:
        """A tighter solve may not stray where the model is undefined, but it cannot be quicker."""
        return (status != Status.STIFF) & (status != Status.TOO_MANY_STEPS)

    @property
    def uses_qr(self) -> bool:
        """The normal equations resolve 1e-7 of the Jacobian, which is about what a solver does."""
        return not dynamics_of(self.packed.layout).is_integrated

    def other_path(self, x: Vector, point: Vector) -> Vector | None:
        """Straight on the natural scale, like the valley of a + b t for t near 1e9."""
        if not self.uses_qr:
            return None
        straight = x + jnp.log1p(jnp.maximum(point - x, _LARGEST_FALL - 1))
        return jnp.where(self.packed.box.is_log, jnp.clip(straight, *self.bounds()), point)

    def expand(self, x: Vector, stage: _AccuracyStage) -> Expansion:
        rtol = jnp.maximum(self.packed.settings.rtol, jnp.asarray(_SOLVER_RTOLS)[stage.number])
        packed = with_settings(self.packed, rtol=rtol, max_steps=stage.max_steps)
        return self._expand(
            packed, x, stage, dynamics_of(packed.layout).relative_error(rtol, ROUNDING)
        )

    def _expand(
        self, packed: PackedProblem, x: Vector, stage: _AccuracyStage, error: Array | float
    ) -> Expansion:
        """With the stage's solver settings, which give the signals this relative `error`."""
        values = packed.box.to_natural(x)
        prediction = packed.linearise(values, tangent_sizes(packed, x, values, stage.typical))
        prediction = _floored(packed, prediction, jnp.asarray(_FLOORS)[stage.number])
        smoothing = jnp.asarray(_SMOOTHINGS)[stage.number]
        value, gradient, curvature, noise = _gauss_newton(
            packed, values, prediction, smoothing, error, self.uses_qr
        )
        return Expansion(
            value=value,
            gradient=gradient,
            curvature=curvature,
            scale=_step_scales(packed, x, stage.typical, curvature.diagonal()),
            noise=noise + rounding_error(packed, value),
            status=prediction.status,
            details=jnp.max(prediction.outcome.steps),
        )


class _TimestampCost(SingleShootingCost):
    """A trend against timestamps makes the Jacobian ill conditioned, whatever the solver's error."""

    @property
    def uses_qr(self) -> bool:
        return True


class _QuasiNewtonCost(SingleShootingCost):
    """An adjoint gives the gradient alone, so the curvature is learnt from how that changes."""

    def first_stage(self, x: Vector) -> _AccuracyStage:
        return super().first_stage(x)._replace(curvature=LearntMatrix(jnp.zeros((x.size, x.size))))

    def continued_stage(self, stage: _AccuracyStage, here: Expansion) -> _AccuracyStage:
        return super().continued_stage(stage, here)._replace(curvature=here.curvature)

    def _expand(
        self, packed: PackedProblem, x: Vector, stage: _AccuracyStage, error: Array | float
    ) -> Expansion:
        def predict(values: Vector) -> tuple[Array, Prediction]:
            prediction = packed.predict(values)
            return prediction.signals, prediction

        values, smoothing = packed.box.to_natural(x), jnp.asarray(_SMOOTHINGS)[stage.number]
        signals, pull_back, prediction = jax.vjp(predict, values, has_aux=True)
        raised = False
        if packed.likelihood.needs_positive_mean:
            signals, raised = packed.likelihood.floored(signals, jnp.asarray(_FLOORS)[stage.number])
        value, by_signal, _ = packed.likelihood.quadratic(signals, smoothing)
        (by_values,) = pull_back(jnp.where(raised, 0, by_signal))
        cost = Cost(value, by_values, jnp.zeros((x.size, x.size)))
        cost = with_terms(cost, packed.terms, values, smoothing)
        gradient = cost.gradient * packed.box.slope(values)
        scale = jnp.where(packed.box.is_log, 1.0, jnp.maximum(jnp.abs(x), stage.typical))
        # The first guess puts the optimum one large change away.
        first = jnp.diag((jnp.linalg.norm(gradient * scale) + _TOLERANCES[-1]) / scale**2)
        assert isinstance(stage.curvature, LearntMatrix)
        learnt = stage.curvature.matrix
        noise = error * jnp.sum(jnp.abs(by_signal * signals)) + rounding_error(packed, cost.value)
        has_failed = (prediction.status == 0) & jnp.isfinite(value) & jnp.any(jnp.isnan(gradient))
        return Expansion(
            value=cost.value,
            gradient=gradient,
            curvature=LearntMatrix(jnp.where(learnt[0, 0] > 0, learnt, first)),
            scale=scale,
            noise=noise,
            status=jnp.where(has_failed, self.gradient_failure, prediction.status).astype(int),
            details=jnp.max(prediction.outcome.steps),
        )


def cost_for(packed: PackedProblem) -> type[SingleShootingCost]:
    """The kind of cost that suits a problem."""
    times, rule = np.asarray(packed.experiments.times), packed.settings.derivatives
    fewer = packed.integrated // _GAUSS_NEWTON_ADVANTAGE
    if packed.uses_adjoint and rule.uses_adjoint(fewer, times.shape[-1]):
        return _QuasiNewtonCost
    times = times[np.isfinite(times)]
    has_offset = times.size and np.abs(times).min() > _LARGE_OFFSET * np.ptp(times) > 0
    is_integrated = dynamics_of(packed.layout).is_integrated
    return _TimestampCost if has_offset and is_integrated else SingleShootingCost


def typical_sizes(packed: PackedProblem, x: Vector) -> Vector:
    """A size for each coordinate that does not vanish when it passes through zero."""
    width = packed.box.upper - packed.box.lower
    bounded = jnp.isfinite(width) & (width > 0)
    return jnp.where(bounded, jnp.maximum(jnp.abs(x), 0.1 * width), parameter_sizes(x))


def tangent_sizes(packed: PackedProblem, x: Vector, values: Vector, typical: Vector) -> Vector:
    """The changes of the natural values by which the solver controls the derivatives' error."""
    sizes = jnp.where(packed.box.is_log, values, jnp.maximum(jnp.abs(x), 1e-3 * typical))
    return parameter_sizes(sizes)


def rounding_error(packed: PackedProblem, value: Array) -> Array:
    """That of a sum over all measurements."""
    return ROUNDING * (jnp.abs(value) + packed.likelihood.present.size)


def with_terms(total: Cost, terms: Sequence[Term], values: Vector, smoothing: Array) -> Cost:
    """Add priors and penalties. Each chooses its curvature in view of the gradient so far."""
    for term in terms:
        own = term.cost(values, smoothing)
        value, gradient = total.value + own.value, total.gradient + own.gradient
        total = Cost(value, gradient, total.curvature + term.step_curvature(values, gradient, own))
    return total


def _step_scales(packed: PackedProblem, x: Vector, typical: Vector, diagonal: Vector) -> Vector:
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
    if not packed.likelihood.needs_positive_mean:
        return prediction
    assert prediction.jacobian is not None
    signals, raised = packed.likelihood.floored(prediction.signals, share)
    jacobian = jnp.where(raised[..., None], 0, prediction.jacobian)
    return Prediction(signals, jacobian, prediction.outcome)


def _gauss_newton(
    packed: PackedProblem,
    values: Vector,
    prediction: Prediction,
    smoothing: Array,
    error: Array | float,
    uses_qr: bool,
) -> tuple[Array, Vector, SymmetricMatrix, Array]:
    """The value, gradient and curvature on the search scale; and the value's error.

    `error` is the relative error of the signals.
    """
    signals, jacobian, _ = prediction
    assert jacobian is not None
    value, by_signal, factors = packed.likelihood.quadratic(signals, smoothing)
    rows = jnp.sum(factors[..., None] * jacobian[:, :, None], axis=3)
    rows, slope = rows.reshape(len(rows), -1, rows.shape[-1]), packed.box.slope(values)
    gradients = jnp.sum(by_signal[..., None] * jacobian, axis=(1, 2))
    noise = error * jnp.sum(jnp.abs(by_signal * signals))
    if not uses_qr:
        cost = Cost(value, *packed.assemble(gradients, gram(rows)))
        cost = with_terms(cost, packed.terms, values, smoothing)
        curvature = DenseMatrix(cost.curvature * slope[:, None] * slope[None, :])
        return cost.value, cost.gradient * slope, curvature, noise

    gradient = jnp.sum(_by_all_unknowns(packed, gradients[:, None]), axis=0)
    cost = Cost(value, gradient, jnp.zeros((values.size, values.size)))
    cost = with_terms(cost, packed.terms, values, smoothing)
    # Each experiment's rows shrink to a triangle before they are widened.
    rows = _by_all_unknowns(packed, rows if packed.all_shared else jax.vmap(triangular_root)(rows))
    root = triangular_root(rows)
    # A signal is also rounded like its parts, as when a + b t cancels at t = 1e9.
    misfit = jnp.sum(jnp.where(factors[:, :, 0] != 0, by_signal / factors[:, :, 0], 0) ** 2)
    noise += ROUNDING * jnp.sqrt(misfit * jnp.sum((root * values[None, :]) ** 2))
    if packed.terms:
        root = triangular_root(jnp.vstack([semidefinite_root(cost.curvature), root]))
    return (
        cost.value,
        cost.gradient * slope,
        FactoredMatrix.of_triangle(root * slope[None, :]),
        noise,
    )


def _by_all_unknowns(
    packed: PackedProblem, rows: Float[Array, "experiments rows locals"]
) -> Float[Array, "all_rows unknowns"]:
    """All experiments' rows in one matrix. A scatter would split the optimiser's kernel."""
    count = packed.box.is_log.size
    if not packed.all_shared:
        chosen = packed.experiments.unknowns[:, None, :, None] == np.arange(count)[None, None, None]
        rows = jnp.sum(jnp.where(chosen, rows[..., None], 0), axis=2)
    return rows.reshape(-1, count)
