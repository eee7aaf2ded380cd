"""The verb `propagate`: standard errors of functions of the parameters, by the delta method."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._arrays import is_traced
from ..._errors import InputError, listing, require_level
from ..._fit.result import Fit
from ..._inference.wald import quantile, wald
from ..._model.base import Model
from ..._model.layout import flatten, layout_and_arrays
from ..._problem.distributions import Gaussian
from ..._problem.problem import Problem, objective_of
from ..._result import Result
from ..._simulate.results import require_single
from ..derived import Derived
from .fisher import Fisher
from .fisher import fisher as fisher_information
from .source import model_values, nominal_values, point_of, user_problem

if TYPE_CHECKING:
    import pandas as pd


class Propagation(Result):
    """Functions of the parameters, with the uncertainty that the parameters give them."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    """Infinite for a quantity that is not determined."""
    intervals: dict[str, tuple[float, float]]
    covariance: np.ndarray
    level: float
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Each quantity's value, standard error and interval."""
        import pandas as pd

        rows = [(v, self.standard_errors[n], *self.intervals[n]) for n, v in self.estimates.items()]
        columns = pd.Index(["estimate", "standard_error", "lower", "upper"])
        return pd.DataFrame(rows, pd.Index(list(self.estimates), name="quantity"), columns)


class Uncertain(NamedTuple):
    """Parameters with a covariance, and the models that they make."""

    models: Callable[[Any], dict[str, Any]]
    """From a vector of the parameters, which may be traced, to the model of each experiment."""
    values: np.ndarray
    covariance_of: Callable[[np.ndarray], np.ndarray]
    """From the gradients of some quantities to their covariance."""
    freedom: float = np.inf
    warnings: tuple[str, ...] = ()


def propagate(
    source: Fit | Problem | Model,
    derived: Mapping[str, Callable[[Any], Any]],
    *,
    fisher: Fisher | None = None,
    level: float = 0.95,
) -> Propagation:
    """Standard errors and intervals for functions of the parameters, such as R0.

    They come from the functions' gradients, so they hold while the errors are small. A quantity may
    be determined, and then has an error, although the parameters in it are confounded.

    Args:
        source: A `Fit`, a `Problem` at its model's values, or a model.
        derived: Functions of the model by name, such as `{"R0": lambda m: m.beta / m.gamma}`. Each
            gets the first experiment's model, unless it is named like "R0@label".
        fisher: The result of `fisher`, to use in place of the source's own. A model needs it.
        level: The coverage of the intervals.
    """
    require_level(level)
    uncertain = uncertain_parameters(source, fisher)
    quantities = Derived(derived, uncertain.models, uncertain.values)
    if not quantities.names:
        raise InputError('derived must name a quantity, as in {"R0": lambda m: m.beta / m.gamma}.')
    values, gradients = quantities.values(uncertain.values), quantities.gradients(uncertain.values)
    undefined = ~np.isfinite(values) | ~np.isfinite(gradients).all(axis=1)
    covariance = uncertain.covariance_of(np.where(undefined[:, None], np.nan, gradients))
    errors, names = np.sqrt(np.diag(covariance)), quantities.names
    reach = quantile(level, uncertain.freedom) * errors
    warnings = list(uncertain.warnings)
    if undefined.any():
        lacking = listing(name for name, bad in zip(names, undefined) if bad)
        warnings.append(f"{lacking} has no finite value or gradient here, and so no error.")
    return Propagation(
        estimates=dict(zip(names, values.tolist())),
        standard_errors=dict(zip(names, errors.tolist())),
        intervals=dict(zip(names, zip((values - reach).tolist(), (values + reach).tolist()))),
        covariance=covariance,
        level=float(level),
        warnings=tuple(warnings),
    )


def uncertain_parameters(source: Any, fisher: Any) -> Uncertain:
    if not isinstance(fisher, Fisher | None):
        raise InputError(f"fisher must be the result of `jx.fisher`; got {type(fisher).__name__}.")
    if isinstance(source, Fit) and fisher is None:
        return _of_fit(source)
    if isinstance(source, Problem | Fit):
        problem, values = user_problem(source), nominal_values(source)
        fisher = fisher or fisher_information(source)
        if fisher.parameters != problem.parameters:
            raise InputError(
                f"This Fisher information is for {listing(fisher.parameters)}, but the problem "
                f"estimates {listing(problem.parameters)}."
            )
        return _of_fisher(fisher, problem.models, values)
    layout, arrays = layout_and_arrays(source)
    if fisher is None:
        raise InputError(
            "A model alone has no uncertainty. Pass a fit, or say what will be measured with "
            "`fisher=jx.fisher(jx.sensitivities(model, times), sigma=...)`."
        )
    slots, values = model_values(source, fisher.parameters)

    def models(vector: Any) -> dict[str, Any]:
        if is_traced(vector):
            return {"": layout.build(layout.replace(arrays, slots, vector))}
        flat = flatten(arrays)
        flat[list(slots)] = vector
        return {"": layout.to_model(flat)}

    return _of_fisher(fisher, models, values)


def through_covariance(covariance: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """G C Gᵀ for a fit's covariance, in which NaN on the diagonal marks a parameter that is held
    and infinity one that is not determined. Both may have leading batch axes."""
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)[..., None, :]
    result = gradients @ np.where(np.isfinite(covariance), covariance, 0) @ gradients.mT
    moved = gradients != 0
    lost = (moved & np.isinf(variances)).any(axis=-1)
    held = moved.any(axis=-1) & ~(moved & ~np.isnan(variances)).any(axis=-1)
    unknown = lost | held
    result = np.where(unknown[..., :, None] | unknown[..., None, :], np.nan, result)
    return np.where(lost[..., None] & np.eye(lost.shape[-1], dtype=bool), np.inf, result)


def _of_fisher(fisher: Fisher, models: Any, values: np.ndarray) -> Uncertain:
    require_single(fisher.parameter_values)
    differs = ~np.isclose(fisher.parameter_values, values, rtol=1e-9, atol=0)
    if differs.any():
        index = int(np.argmax(differs))
        raise InputError(
            f"This Fisher information was found at {fisher.parameters[index]} = "
            f"{fisher.parameter_values[index]:g}, but the model has {values[index]:g}."
        )
    spectrum = fisher._spectrum._make(map(np.asarray, fisher._spectrum))
    return Uncertain(models, values, spectrum.propagate, warnings=fisher.warnings)


def _of_fit(fit: Fit) -> Uncertain:
    levels = fit._require_live().fitted.packed.likelihood.levels
    student = any(isinstance(level.distribution, Gaussian) for level in levels)
    held = f"The errors hold {listing(fit.at_bounds)} fixed at a bound."
    warnings = ((held,) if fit.at_bounds else ()) + (
        () if fit.success else ("The fit did not converge.",)
    )

    def covariance_of(gradients: np.ndarray) -> np.ndarray:
        covariance = through_covariance(fit.covariance, gradients)
        return _despite_confounding(fit, gradients) if np.isinf(covariance).any() else covariance

    freedom = fit.degrees_of_freedom if student else np.inf
    return Uncertain(
        objective_of(fit.problem).models, fit._values, covariance_of, freedom, warnings
    )


def _despite_confounding(fit: Fit, gradients: np.ndarray) -> np.ndarray:
    """A fit's covariance has no entries for confounded parameters, so go back to its root."""
    point = point_of(fit)
    return wald(point.problem.packed, fit._search_point, point.evaluation).propagate(gradients)
