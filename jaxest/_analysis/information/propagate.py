"""The verb `propagate`: standard errors of functions of the parameters, by the delta method."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._config import own_settings
from ..._errors import InputError, listing, require_level
from ..._fit.result import Fit, context_of
from ..._inference.covariance import Covariance
from ..._model.base import Model
from ..._problem.problem import Problem
from ..._result import Result, estimate_table
from ..derived import Derived, ModelFunction, ModelsAt
from .fisher import Fisher, covariance_of, fisher_of
from .source import ModelSource, ProblemSource, source_of
from .weighted import weighted_problem

if TYPE_CHECKING:
    import pandas as pd


class Propagation(Result):
    """Functions of the parameters, with the uncertainty that the parameters give them.

    `plot()` draws each quantity with its interval.

    Attributes:
        estimates: The value of each quantity, by name.
        standard_errors: The error of each quantity, which is infinite if it is not determined.
        intervals: The lower and upper limit of each quantity.
        covariance: The covariance of the quantities, in the order of `estimates`.
        level: The coverage of the intervals.
        warnings: The caveats that the report prints.
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    covariance: np.ndarray
    level: float
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Each quantity's value, standard error and interval."""
        return estimate_table("quantity", self.estimates, self.standard_errors, self.intervals)


class UncertainParameters(NamedTuple):
    """Parameters with a covariance, and the models that they make."""

    models: ModelsAt
    values: np.ndarray
    covariance: Covariance
    warnings: tuple[str, ...]


@own_settings
def propagate(
    source: Fit | Problem | Model,
    derived: Mapping[str, ModelFunction],
    *,
    fisher: Fisher | None = None,
    level: float = 0.95,
) -> Propagation:
    """Compute standard errors and intervals for functions of the parameters, such as R0.

    This is the delta method. It uses the functions' gradients, so it holds while the errors are
    small. A quantity may be determined, and then has an error, although the parameters in it are
    confounded.

    Args:
        source: A `Fit`, a `Problem` at its model's values, or a model.
        derived: Functions of the model by name, such as `{"R0": lambda m: m.beta / m.gamma}`. Each
            returns a number or an array. It gets the first experiment's model, unless it is named
            like "R0@label".
        fisher: The result of `fisher`, to use in place of the source's own. A model needs it.
        level: The coverage of the intervals.

    Returns:
        The value, the standard error and the interval of each quantity.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 2.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> planned = jx.fisher(jx.sensitivities(Line(), [-1, 0, 1]), sigma=0.5)
        >>> found = jx.propagate(Line(), {"root": lambda m: -m.a / m.b}, fisher=planned)
        >>> found.estimates["root"], round(found.standard_errors["root"], 3)
        (-0.5, 0.169)
    """
    require_level(level)
    models, at, covariance, warnings = uncertain_parameters(source_of(source), fisher)
    quantities = Derived(derived, models, at)
    if not (names := quantities.names):
        raise InputError('derived must name a quantity, as in {"R0": lambda m: m.beta / m.gamma}.')
    values, gradients = quantities.values(at), quantities.gradients(at)
    undefined = ~np.isfinite(values) | ~np.isfinite(gradients).all(axis=1)
    gradients[undefined] = np.nan
    if lacking := [name for name, bad in zip(names, undefined) if bad]:
        warnings += (f"{listing(lacking)} has no finite value or gradient here, and so no error.",)
    errors, lower, upper = covariance.delta_method(values, gradients, level)
    return Propagation(
        estimates=dict(zip(names, values.tolist())),
        standard_errors=dict(zip(names, errors.tolist())),
        intervals=dict(zip(names, zip(lower.tolist(), upper.tolist()))),
        covariance=covariance.propagate(gradients),
        level=float(level),
        warnings=warnings,
    )


def uncertain_parameters(
    source: ModelSource | ProblemSource, fisher: Fisher | None
) -> UncertainParameters:
    """The covariance is that of `fisher` if it is given, and otherwise the source's own."""
    if fisher is None:
        if isinstance(source, ModelSource):
            raise InputError(
                "A model alone has no uncertainty. Pass a fit, or say what will be measured with "
                "`fisher=jx.fisher(jx.sensitivities(model, times), sigma=...)`."
            )
        if source.fit is not None:
            return _of_fit(source, source.fit)
        fisher = fisher_of(weighted_problem(source)[0])
    if not isinstance(fisher, Fisher):
        raise InputError(f"fisher must be the result of `jx.fisher`; got {type(fisher).__name__}.")
    covariance, (models, values) = covariance_of(fisher), source.models_of(fisher.parameters)
    # The tolerance allows for values that have been to the log scale and back.
    differs = ~np.isclose(fisher.parameter_values, values, rtol=1e-9, atol=0)
    if differs.any():
        index = int(np.argmax(differs))
        raise InputError(
            f"This Fisher information was found at {fisher.parameters[index]} = "
            f"{fisher.parameter_values[index]:g}, but the model has {values[index]:g}."
        )
    return UncertainParameters(models, values, covariance, fisher.warnings)


def _of_fit(source: ProblemSource, fit: Fit) -> UncertainParameters:
    warnings = []
    if fit.at_bounds:
        warnings.append(f"The errors hold {listing(fit.at_bounds)} fixed at a bound.")
    if not fit.success:
        warnings.append("The fit did not converge.")
    covariance = context_of(fit).inference.covariance
    return UncertainParameters(source.objective.models, source.values, covariance, tuple(warnings))
