"""The result of `fit`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._errors import InputError, listing
from .._inference.diagnostics import check_residuals
from .._problem.evaluate import evaluate
from .._problem.objective import Objective
from .._problem.problem import Problem, objective_of
from .._result import Result
from .methods import Method, SingleShooting

if TYPE_CHECKING:
    import pandas as pd

SAME_OPTIMUM = 1e-3
"""Starts whose objectives differ by less than this count as having reached the same value."""


@dataclasses.dataclass(frozen=True)
class FitContext:
    """The parts of a fit that hold code, and so are not saved."""

    problem: Problem
    """As the user gave it."""
    method: Method
    fitted: Objective
    """As the method fitted it."""

    @property
    def objective(self) -> Objective:
        return objective_of(self.problem)


class Fit(Result):
    """Estimates, their uncertainty, and how they were found. Values are on the natural scale."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    """Infinite for a parameter that the data cannot determine, and NaN for one at a bound."""
    intervals: dict[str, tuple[float, float]]
    """95% Wald intervals, symmetric on the scale of the search."""
    covariance: np.ndarray
    noise_levels: dict[str, float]
    """The maximum-likelihood value of each noise level that was estimated."""
    nll: float
    objective: float
    """What was minimised: `nll`, plus any priors and penalties."""
    rss: float
    """The sum of squared residuals on the noise model's scale, before division by sigma."""
    degrees_of_freedom: int
    success: bool
    status: str
    at_bounds: tuple[str, ...]
    confounded: tuple[tuple[str, ...], ...]
    """Groups of parameters that the data cannot tell apart."""
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    """The model's name, the method, the noise, the tolerances and the seed."""
    bounds: dict[str, tuple[float, float]]
    details: Any
    """What else the method found, or `None`."""
    _method: Method
    """The method, less any part of it that holds code."""
    _starts: dict[str, np.ndarray]
    _residuals: dict[str, np.ndarray]
    _live: FitContext | None = eqx.field(default=None, metadata={"stored": False})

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
        import pandas as pd

        names = pd.Index(list(self.estimates))
        return pd.DataFrame(correlation_matrix(self.covariance), index=names, columns=names)

    @property
    def starts_at_best(self) -> int:
        """How many starts reached the best value."""
        return int(self._starts["best"].sum())

    @property
    def value_count(self) -> int:
        return len(self._residuals["residual"])

    @property
    def parameter_count(self) -> int:
        """Estimated parameters and noise levels."""
        return len(self.estimates) + len(self.noise_levels)

    @property
    def aic(self) -> float:
        return 2 * self.nll + 2 * self.parameter_count

    @property
    def bic(self) -> float:
        return 2 * self.nll + math.log(self.value_count) * self.parameter_count

    @property
    def problem(self) -> Problem:
        return self._require_live().problem

    @property
    def models(self) -> dict[str, Any]:
        """The fitted model of each experiment, with its conditions and its own estimates."""
        return objective_of(self.problem).models(self._values)

    @property
    def model(self) -> Any:
        """The model with the estimates in place. Of several experiments, that of the first."""
        return next(iter(self.models.values()))

    @property
    def _values(self) -> np.ndarray:
        return np.array(list(self.estimates.values()))

    @property
    def _search_point(self) -> np.ndarray:
        """The estimates on the search scale."""
        box = self._require_live().fitted.packed.box
        return np.clip(box.to_search(self._values), box.lower, box.upper)

    def to_frame(self) -> "pd.DataFrame":
        """Each parameter's estimate, standard error and 95% interval."""
        import pandas as pd

        rows = [
            (v, self.standard_errors[name], *self.intervals[name])
            for name, v in self.estimates.items()
        ]
        columns = pd.Index(["estimate", "standard_error", "lower", "upper"])
        return pd.DataFrame(
            rows, index=pd.Index(list(self.estimates), name="parameter"), columns=columns
        )

    def reattach(self, problem: Problem) -> "Fit":
        """A loaded fit with its problem back, so that it has a model and can be analysed further."""
        if not isinstance(problem, Problem) or problem.parameters != tuple(self.estimates):
            raise InputError(
                f"This fit is of a jx.Problem that estimates {listing(self.estimates)}."
            )
        method = self._method
        fitted = method.prepare(objective_of(problem))
        measured, stored = fitted.measurements, self._residuals
        if not np.array_equal(
            [measured.time, measured.value], [stored["time"], stored["observed"]]
        ):
            raise InputError("This fit was made with other data than those of the given problem.")
        if isinstance(method, SingleShooting) and not self._is_predicted_by(fitted):
            raise InputError(
                "The given problem does not reproduce this fit's predictions. Its model, fixed "
                "values, conditions or t0 differ from those that were fitted."
            )
        return dataclasses.replace(self, _live=FitContext(problem, method, fitted))

    def _is_predicted_by(self, problem: Objective) -> bool:
        stored = self._residuals["predicted"]
        found = evaluate(problem.packed, self._values).signals[..., 0][problem.cells]
        return np.allclose(found, stored, rtol=1e-3, atol=1e-5 * np.abs(stored).max())

    def _require_live(self) -> FitContext:
        return context_of(self)


Live = FitContext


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
    box = context_of(fit).fitted.packed.box
    return np.clip(box.to_search(values_of(fit)), box.lower, box.upper)


def stored_method_of(fit: Fit) -> Method:
    """The method as it is saved, which is without an optax optimiser."""
    return fit._method


def start_columns(fit: Fit) -> dict[str, np.ndarray]:
    """The columns of `fit.starts`, without the cost of importing pandas."""
    return fit._starts


def residual_columns(fit: Fit) -> dict[str, np.ndarray]:
    """The columns of `fit.residuals`, without the cost of importing pandas."""
    return fit._residuals


def correlation_matrix(covariance: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(covariance))
        return covariance / np.outer(errors, errors)
