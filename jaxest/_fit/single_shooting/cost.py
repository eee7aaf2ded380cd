"""The cost of single shooting: the negative log-likelihood, plus priors and penalties."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._dynamics.kinds import dynamics_of
from ..._integrate.status import Status
from ..._linalg.products import Vector
from ..._linalg.symmetric import SymmetricMatrix
from ..._optimise.cost import CostFunction, Expansion, StagedCost, Stop
from ..._problem.evaluate import predict_by_unknowns, with_settings
from ..._problem.packed import PackedProblem, Prediction
from .gauss_newton import floored, gauss_newton
from .sizes import ROUNDING, rounding_error, step_scales, tangent_sizes, typical_sizes

# An entry for each stage. Far from an optimum, a loose solve steers as well as a tight one. The
# last stage is the problem itself, at its own tolerance.
_SOLVER_RTOLS = np.array([1e-4, 1e-6, 0.0])
_STEP_SHARES = np.array([1 / 8, 1 / 2, 1.0])
"""Of `max_steps`. A point that needs more at a loose tolerance will hardly be solved at the last,
so it is passed on to find that out at once, and not after many such solves."""
_FEW_STEPS = 20_000
"""So many are allowed at every stage."""
SMOOTHINGS = np.array([1e-2, 1e-5, 1e-8])
"""The width over which kinks, such as that of Laplace noise, are rounded off."""
FLOORS = np.array([1e-3, 1e-9, 0.0])
"""Predictions that must be positive are raised to this share of their measured values."""
TOLERANCES = np.array([1e-2, 1e-7, 1e-9])
_EXACT_TOLERANCE = 1e-17
"""The last tolerance where there is no solver's error."""
_LARGEST_FALL = 1e-2
"""A straight step takes a value on the log scale down to this share of itself, at most."""


class AccuracyStage(NamedTuple):
    number: Array
    typical: Vector
    """The size of each coordinate, as far as the start and the bounds tell."""
    max_steps: Array
    curvature: SymmetricMatrix | None = None
    """What has been learnt of it so far, if it cannot be computed."""


class SingleShootingCost(CostFunction, StagedCost[AccuracyStage]):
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

    def first_stage(self, x: Vector) -> AccuracyStage:
        first = jnp.zeros((), int)
        return AccuracyStage(first, typical_sizes(self.packed, x), self._most_steps(first))

    def solver_rtol(self, stage: AccuracyStage) -> Array:
        return jnp.maximum(self.packed.settings.rtol, jnp.asarray(_SOLVER_RTOLS)[stage.number])

    def _most_steps(self, number: Array) -> Array:
        limit = jnp.asarray(self.packed.settings.max_steps)
        share = jnp.maximum(limit * jnp.asarray(_STEP_SHARES)[number], _FEW_STEPS)
        return jnp.minimum(limit, share).astype(limit.dtype)

    def tolerance(self, stage: AccuracyStage) -> Array:
        is_integrated = dynamics_of(self.packed.layout).is_integrated
        last = TOLERANCES[-1] if is_integrated else _EXACT_TOLERANCE
        return jnp.array([*TOLERANCES[:-1], last])[stage.number]

    def next_stage(self, stage: AccuracyStage, here: Expansion) -> tuple[AccuracyStage, Array]:
        last = len(TOLERANCES) - 1
        number = jnp.minimum(stage.number + 1, last)
        following = self.continued_stage(stage, here)._replace(
            number=number, max_steps=self._most_steps(number)
        )
        return following, stage.number == last

    def continued_stage(self, stage: AccuracyStage, here: Expansion) -> AccuracyStage:
        """A trial that needs far more steps than the current point has strayed: cut it short."""
        enough = 1000 + 10 * here.details
        return stage._replace(max_steps=jnp.minimum(enough, self._most_steps(stage.number)))

    def may_recover(self, status: Array) -> Array:
        """A tighter solve may not stray where the model is undefined, and may take more steps."""
        ran_out = (status == Status.STIFF) | (status == Status.TOO_MANY_STEPS)
        return ~self.is_fatal(status) & (~ran_out | (self.packed.settings.max_steps > _FEW_STEPS))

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

    def expand(self, x: Vector, stage: AccuracyStage) -> Expansion:
        rtol = self.solver_rtol(stage)
        packed = with_settings(self.packed, rtol=rtol, max_steps=stage.max_steps)
        return self._expand(
            packed, x, stage, dynamics_of(packed.layout).relative_error(rtol, ROUNDING)
        )

    def _expand(
        self, packed: PackedProblem, x: Vector, stage: AccuracyStage, error: Array | float
    ) -> Expansion:
        """With the stage's solver settings, which give the signals this relative `error`."""
        values = packed.box.to_natural(x)
        prediction = packed.linearise(values, tangent_sizes(packed, x, values, stage.typical))
        return self._from_prediction(packed, x, stage, error, prediction)

    def _from_prediction(
        self,
        packed: PackedProblem,
        x: Vector,
        stage: AccuracyStage,
        error: Array | float,
        prediction: Prediction,
    ) -> Expansion:
        values = packed.box.to_natural(x)
        prediction = floored(packed, prediction, jnp.asarray(FLOORS)[stage.number])
        smoothing = jnp.asarray(SMOOTHINGS)[stage.number]
        value, gradient, curvature, noise = gauss_newton(
            packed, values, prediction, smoothing, error, self.uses_qr
        )
        return Expansion(
            value=value,
            gradient=gradient,
            curvature=curvature,
            scale=step_scales(packed, x, stage.typical, curvature.diagonal()),
            noise=noise + rounding_error(packed, value),
            status=prediction.status,
            details=jnp.max(prediction.outcome.steps),
        )


class TimestampCost(SingleShootingCost):
    """A trend against timestamps makes the Jacobian ill conditioned, whatever the solver's error."""

    @property
    def uses_qr(self) -> bool:
        return True
