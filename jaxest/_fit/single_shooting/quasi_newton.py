"""The cost for gradients from the adjoint equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg.products import Vector
from ..._linalg.symmetric import LearntMatrix
from ..._optimise.cost import Expansion
from ..._problem.packed import PackedProblem, Prediction
from ..._problem.priors import Cost
from .cost import FLOORS, SMOOTHINGS, TOLERANCES, AccuracyStage, SingleShootingCost
from .gauss_newton import with_terms
from .sizes import rounding_error


class QuasiNewtonCost(SingleShootingCost):
    """An adjoint gives the gradient alone, so the curvature is learnt from how that changes."""

    def first_stage(self, x: Vector) -> AccuracyStage:
        return super().first_stage(x)._replace(curvature=LearntMatrix(jnp.zeros((x.size, x.size))))

    def continued_stage(self, stage: AccuracyStage, here: Expansion) -> AccuracyStage:
        return super().continued_stage(stage, here)._replace(curvature=here.curvature)

    def _expand(
        self, packed: PackedProblem, x: Vector, stage: AccuracyStage, error: Array | float
    ) -> Expansion:
        def predict(values: Vector) -> tuple[Array, Prediction]:
            prediction = packed.predict(values)
            return prediction.signals, prediction

        values, smoothing = packed.box.to_natural(x), jnp.asarray(SMOOTHINGS)[stage.number]
        signals, pull_back, prediction = jax.vjp(predict, values, has_aux=True)
        raised = False
        if packed.likelihood.needs_positive_mean:
            signals, raised = packed.likelihood.floored(signals, jnp.asarray(FLOORS)[stage.number])
        value, by_signal, _ = packed.likelihood.quadratic(signals, smoothing)
        (by_values,) = pull_back(jnp.where(raised, 0, by_signal))
        cost = Cost(value, by_values, jnp.zeros((x.size, x.size)))
        cost = with_terms(cost, packed.terms, values, smoothing)
        gradient = cost.gradient * packed.box.slope(values)
        scale = jnp.where(packed.box.is_log, 1.0, jnp.maximum(jnp.abs(x), stage.typical))
        # The first guess puts the optimum one large change away.
        first = jnp.diag((jnp.linalg.norm(gradient * scale) + TOLERANCES[-1]) / scale**2)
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
