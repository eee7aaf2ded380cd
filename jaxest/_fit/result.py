"""The result of `fit`."""

import dataclasses
import math
from functools import cached_property
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from .._errors import InputError, listing
from .._inference.covariance import Covariance, Inference, correlation_matrix, infer
from .._inference.diagnostics import check_residuals
from .._model.base import Model
from .._problem.evaluate import Evaluation, evaluate
from .._problem.objective import Objective
from .._problem.problem import Problem, objective_of
from .._result import Result, estimate_table
from .._stored import stored_as
from .methods import Method, SingleShooting

if TYPE_CHECKING:
    import pandas as pd

SAME_OPTIMUM = 1e-3
"""Starts whose objectives differ by less than this count as having reached the same value."""


@dataclasses.dataclass(frozen=True, eq=False)
class FitContext:
    """What analyses need of a fit beyond its numbers. It holds code, and so is not saved."""

    problem: Problem
    """As the user gave it."""
    method: Method
    fitted: Objective
    """As the method fitted it."""
    x: np.ndarray
    """The estimates, on the search scale."""
    concluded: Evaluation | None = None
    """The method's own evaluation there, which a loaded fit no longer has."""

    @property
    def objective(self) -> Objective:
        return objective_of(self.problem)

    @cached_property
    def evaluation(self) -> Evaluation:
        packed = self.fitted.packed
        return self.concluded or evaluate(packed, packed.box.to_natural(self.x))

    @cached_property
    def inference(self) -> Inference:
        return infer(self.fitted, self.x, self.evaluation)


@stored_as(_covariance="covariance")
class Fit(Result):
    """Estimates, their uncertainty, and how they were found. Values are on the natural scale.

    `plot()` draws the model over the data, `plot("residuals")` the residuals, and
    `plot("waterfall")` the sorted objectives of the starts.

    Attributes:
        estimates: The value of each parameter, by name.
        standard_errors: The standard error of each parameter. It is infinite for one that the data
            cannot determine, NaN for one at a bound, and zero for one that exact constraints fix.
        intervals: The 95% Wald interval of each parameter, symmetric on the scale of the search.
        noise_levels: The maximum-likelihood value of each noise level that was estimated.
        nll: The negative log-likelihood.
        objective: What was minimised: `nll`, plus any priors and penalties.
        rss: The sum of squared residuals on the noise model's scale, before division by sigma.
            With weights, it is the weighted sum.
        degrees_of_freedom: The number of measured values, less the parameters that they determine.
        success: Whether the best start converged. A plateau, or a fit worse than the mean of the
            data, does not count.
        status: How the best start ended, in words.
        at_bounds: The parameters whose estimates lie on a bound.
        confounded: Groups of parameters that the data cannot tell apart.
        warnings: A sentence on each thing that deserves doubt.
        settings: The model's name, the method, the noise, the solver, its tolerance and the seed.
        bounds: The lower and upper bound of each parameter.
        details: What else the method found, or `None`. For continuous and multiple shooting, it
            is a `ShootingDetails`.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> problem = jx.Problem(Line(), jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]}))
        >>> fit = jx.fit(problem)
        >>> fit.status, [round(end, 2) for end in fit.intervals["slope"]]
        ('converged', [1.88, 2.11])
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    _covariance: np.ndarray | Covariance
    noise_levels: dict[str, float]
    nll: float
    objective: float
    rss: float
    degrees_of_freedom: int
    success: bool
    status: str
    at_bounds: tuple[str, ...]
    confounded: tuple[tuple[str, ...], ...]
    warnings: tuple[str, ...]
    settings: dict[str, str | float | None]
    bounds: dict[str, tuple[float, float]]
    details: Result | None
    _method: Method
    """The method, less any part of it that holds code."""
    _starts: dict[str, np.ndarray]
    _residuals: dict[str, np.ndarray]
    _predictors: tuple[str, ...] = ()
    _live: FitContext | None = eqx.field(default=None, metadata={"stored": False})
    _constraint_count: int = 0

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the estimates, in their order.

        If very many of them belong to one experiment each, it is built anew on every use.
        """
        kept = self._covariance
        return kept.matrix if isinstance(kept, Covariance) else kept

    @property
    def starts(self) -> "pd.DataFrame":
        """One row for each start, in the order given: `nll`, `status`, `best`, and where it ended."""
        import pandas as pd

        return pd.DataFrame(self._starts).rename_axis("start")

    @property
    def residuals(self) -> "pd.DataFrame":
        """One row for each measured value, in the order of the data."""
        import pandas as pd

        return pd.DataFrame(self._residuals)

    @property
    def residual_checks(self) -> "pd.DataFrame":
        """For each output, tests for autocorrelation and for a spread that changes with the mean."""
        import pandas as pd

        return pd.DataFrame(check_residuals(self._residuals)).set_index("output")

    @property
    def correlations(self) -> "pd.DataFrame":
        """The correlation matrix of the estimates, labelled by name."""
        import pandas as pd

        names = pd.Index(list(self.estimates))
        return pd.DataFrame(correlation_matrix(self.covariance), index=names, columns=names)

    @property
    def starts_at_best(self) -> int:
        """How many starts came within 0.001 of the best objective, or to the same point."""
        return int(self._starts["best"].sum())

    @property
    def value_count(self) -> int:
        """The number of measured values."""
        return len(self._residuals["residual"])

    @property
    def parameter_count(self) -> int:
        """The number of estimated parameters and noise levels, less that of exact constraints."""
        return len(self.estimates) + len(self.noise_levels) - self._constraint_count

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.nll + 2 * self.parameter_count

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return 2 * self.nll + math.log(self.value_count) * self.parameter_count

    @property
    def problem(self) -> Problem:
        """The problem that was fitted."""
        return context_of(self).problem

    @property
    def models(self) -> dict[str, Model]:
        """The fitted model of each experiment, with its conditions and its own estimates."""
        return context_of(self).objective.models(values_of(self))

    @property
    def model(self) -> Model:
        """The model with the estimates in place. Of several experiments, that of the first."""
        return next(iter(self.models.values()))

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the estimates.

        Returns:
            A row for each parameter, with its estimate, standard error and 95% interval.
        """
        return estimate_table("parameter", self.estimates, self.standard_errors, self.intervals)

    def reattach(self, problem: Problem) -> "Fit":
        """Give a loaded fit its problem back, so that it has a model and can be analysed further.

        Args:
            problem: The problem that was fitted.

        Returns:
            A copy of this fit that has the problem.
        """
        if not isinstance(problem, Problem) or problem.parameters != tuple(self.estimates):
            raise InputError(
                f"This fit is of a jx.Problem that estimates {listing(self.estimates)}."
            )
        method = self._method
        fitted = method.prepare(objective_of(problem))
        given = fitted.measurements.time, fitted.measurements.value
        if not np.array_equal(given, (self._residuals["time"], self._residuals["observed"])):
            raise InputError("This fit was made with other data than those of the given problem.")
        weights = self._residuals.get("relative_weight")
        if not np.array_equal(np.asarray(weights), np.asarray(fitted.measurements.weight)):
            raise InputError("This fit was made with other weights than those of the problem.")
        context = FitContext(problem, method, fitted, _search_point(self, fitted))
        # The other methods may report a trajectory that no single solve reproduces.
        if isinstance(method, SingleShooting):
            stored, found = self._residuals["predicted"], fitted.means(context.evaluation)
            if not np.allclose(found, stored, rtol=1e-3, atol=1e-5 * np.abs(stored).max()):
                raise InputError(
                    "The given problem does not reproduce this fit's predictions. Its model, fixed "
                    "values, conditions or t0 differ from those that were fitted."
                )
        return dataclasses.replace(self, _live=context)


def has_context(fit: Fit) -> bool:
    """Whether the fit has its problem. One that was loaded without it has only numbers."""
    return fit._live is not None


def context_of(fit: Fit) -> FitContext:
    """The problem and method of a fit. Raises `InputError` if it is no fit, or lacks them."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"Expected the result of `jx.fit(problem)`; got {type(fit).__name__}. Fit first."
        )
    if fit._live is None:
        raise InputError(
            "A saved fit holds numbers, not the model's code. Load it with its problem: "
            "`jx.load(path, problem=problem)`."
        )
    return fit._live


def values_of(fit: Fit) -> np.ndarray:
    """The estimates as a vector, on the natural scale."""
    return np.array(list(fit.estimates.values()))


def search_point_of(fit: Fit) -> np.ndarray:
    """The estimates as a vector, on the search scale."""
    return _search_point(fit, context_of(fit).fitted)


def stored_method_of(fit: Fit) -> Method:
    """The method as it is saved, which is without an optax optimiser."""
    return fit._method


def compact_covariance(fit: Fit) -> np.ndarray | Covariance:
    """See `Covariance.compact`."""
    return fit._covariance


def start_columns(fit: Fit) -> dict[str, np.ndarray]:
    """The columns of `fit.starts`, without the cost of importing pandas."""
    return fit._starts


def residual_columns(fit: Fit) -> dict[str, np.ndarray]:
    """The columns of `fit.residuals`, without the cost of importing pandas."""
    return fit._residuals


def predictors_of(fit: Fit) -> tuple[str, ...]:
    """The columns of `fit.residuals` that hold further predictors, beside the time."""
    return fit._predictors


def _search_point(fit: Fit, fitted: Objective) -> np.ndarray:
    box = fitted.packed.box
    return np.clip(box.to_search(values_of(fit)), box.lower, box.upper)
