"""The first argument of an analysis: a model, a problem at its model's values, or a fit."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._errors import InputError, SolveError, listing, unknown_name
from ..._fit.result import Fit, context_of, values_of
from ..._inference.freedom import Freedom, degrees_of_freedom, noise_unknowns
from ..._inference.information import Information, data_information
from ..._model.base import Model
from ..._model.layout import flatten, layout_and_arrays
from ..._problem.columns import NoiseModels
from ..._problem.evaluate import Evaluation, evaluate
from ..._problem.exact import penalty_terms
from ..._problem.experiment import Experiment
from ..._problem.known_noise import Sigma
from ..._problem.objective import Objective
from ..._problem.problem import Problem, objective_of
from ..derived import ModelsAt

# Residuals below this share of the data are the solver's error, not noise.
_EXACT_FIT = 1e-7
CONSTRAINTS_IGNORED = "This treats every parameter as free, without the exact constraints."


class EvaluatedProblem(NamedTuple):
    """A problem at its nominal values, with its noise levels as a fit's standard errors have them."""

    objective: Objective
    evaluation: Evaluation
    information: Information
    freedom: Freedom
    warnings: tuple[str, ...]

    def with_known_noise(self) -> Objective:
        """The problem with each estimated noise level fixed as it is here."""
        factors = self.freedom.noise_factors[self.objective.cells]
        return self.objective.with_known_levels(self.evaluation.levels, factors)


@dataclasses.dataclass(frozen=True)
class ModelSource:
    """A model, which stands for one experiment without a label."""

    model: Model
    label = ""
    fit = None

    def models_of(self, parameters: tuple[str, ...]) -> tuple[ModelsAt, np.ndarray]:
        """The model as a function of some parameters, and their present values."""
        layout, arrays = layout_and_arrays(self.model)
        slots = list(layout.select(parameters))

        def models(vector: np.ndarray | Array) -> dict[str, Model]:
            return {self.label: layout.with_values(arrays, slots, vector)}

        return models, np.array(flatten(arrays))[slots]


@dataclasses.dataclass(frozen=True)
class ProblemSource:
    """A problem with nominal values for its unknowns, and one of its experiments singled out."""

    objective: Objective
    values: np.ndarray
    index: int
    """The position of that experiment."""
    fit: Fit | None
    """The fit whose estimates the values are, if they are that."""

    @property
    def experiment(self) -> Experiment:
        return self.objective.experiments[self.index]

    @property
    def label(self) -> str:
        return self.experiment.label

    @property
    def model(self) -> Model:
        return self.objective.models(self.values)[self.label]

    def models_of(self, parameters: tuple[str, ...]) -> tuple[ModelsAt, np.ndarray]:
        """The models as a function of the unknowns, which `parameters` must be, and their values."""
        if parameters != self.objective.parameters:
            raise InputError(
                f"This Fisher information is for {listing(parameters)}, but the problem "
                f"estimates {listing(self.objective.parameters)}."
            )
        return self.objective.models, self.values

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """What a relative change of each unknown is relative to, at these values."""
        # An estimate on the linear scale may be near zero by chance; its start then gives a size.
        starts = np.abs(self.objective.nominal)
        starts = np.where(starts > 0, starts, 1)
        least = np.where(self.objective.packed.box.is_log, 0, 1e-6 * starts)
        return np.where(values == 0, starts, np.maximum(np.abs(values), least))

    def evaluated(self, sigma: Sigma | None, noise: NoiseModels | None) -> EvaluatedProblem:
        """`sigma` or `noise` replace the source's noise. Unknown levels come from its residuals."""
        if not self.objective.parameters:
            raise InputError("The problem estimates nothing. Name some parameters in `estimate`.")
        own = self.objective if self.fit is None else context_of(self.fit).fitted
        objective, warnings = own.with_noise(sigma, noise), ()
        packed, levels = objective.packed, [level.name for level in objective.measurements.levels]
        if self.fit is not None:
            known = np.array([self.fit.noise_levels.get(name, np.nan) for name in levels])
            evaluation = checked_evaluation(objective, self.values, known)
            held = np.isin(objective.parameters, self.fit.at_bounds)
        else:
            evaluation = checked_evaluation(objective, self.values)
            held = noise_unknowns(packed, evaluation)
            _require_noisy(objective, evaluation)
        if levels and self.fit is None:
            warnings = (
                f"The noise level ({listing(levels)}) comes from the residuals at values that were "
                "not fitted, so it may be too large. Pass `sigma=`, or a Fit.",
            )
        information = data_information(objective, self.values, evaluation)
        freedom = degrees_of_freedom(packed, evaluation, information, held)
        if levels and freedom.noise_is_unknown:
            raise InputError(
                "With no more values than parameters, the noise level is unknown. Pass `sigma=`."
            )
        information = information.with_noise_times(freedom.noise_factors)
        return EvaluatedProblem(objective, evaluation, information, freedom, warnings)

    def differences_from_a_fit(self) -> list[str]:
        """Warnings of what a fit's standard errors allow for, and the data's information does not."""
        found = []
        if penalty_terms(self.objective.terms):
            found.append("This is the information in the data alone, without priors or penalties.")
        if self.fit is not None and self.fit.at_bounds:
            found.append(
                "Parameters at a bound count as free here, while the fit holds them fixed."
            )
        return found


def source_of(
    given: Model | Problem | Fit, experiment: str | None = None
) -> ModelSource | ProblemSource:
    """Sort out a verb's first argument, and its `experiment`, which is the first by default."""
    if isinstance(given, Problem | Fit):
        return problem_source(given, experiment)
    refuse_options("a model, only with a problem or a fit", experiment=experiment)
    layout_and_arrays(given)  # This refuses anything that is no model.
    return ModelSource(given)


def problem_source(given: Problem | Fit, experiment: str | None = None) -> ProblemSource:
    fit = given if isinstance(given, Fit) else None
    objective = objective_of(given.problem if isinstance(given, Fit) else given)
    values = objective.nominal if fit is None else values_of(fit)
    label = objective.labels[0] if experiment is None else str(experiment)
    if label not in objective.labels:
        raise unknown_name("experiment", experiment, objective.labels)
    return ProblemSource(objective, values, objective.labels.index(label), fit)


def starting_at(objective: Objective, values: np.ndarray) -> Objective:
    """The problem with other values of its unknowns, which a user's dict then changes by name."""
    pairs = zip(objective.unknowns, values.tolist())
    unknowns = [unknown._replace(value=value) for unknown, value in pairs]
    return dataclasses.replace(objective, unknowns=unknowns)


def checked_evaluation(
    objective: Objective, values: np.ndarray, levels: np.ndarray | None = None
) -> Evaluation:
    """An evaluation whose solves succeeded, and whose information is defined."""
    evaluation = evaluate(objective.packed, values, levels=levels)
    objective.require_solved(evaluation.outcome)
    if np.isnan(evaluation.nll) or not np.isfinite(evaluation.signal_factors).all():
        raise SolveError(
            "The information is not defined here: a prediction lies outside what the noise model "
            "allows, such as zero under lognormal noise or a negative count."
        )
    return evaluation


def _require_noisy(objective: Objective, evaluation: Evaluation) -> None:
    measured, means = objective.measurements, objective.means(evaluation)
    for index, (name, distribution) in enumerate(measured.levels):
        own = measured.uses_level(index)
        exact = np.abs(measured.value - means)[own].max() <= _EXACT_FIT * np.abs(means[own]).max()
        if exact and distribution.is_location_scale:
            raise InputError(
                f"The data lie on the model's curve, so they do not show the noise level {name!r}. "
                "Say what to expect with `sigma=`."
            )


def refuse_options(source: str, **options: object) -> None:
    """Options that do not apply to this kind of first argument must not be dropped silently."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{listing(given)} cannot be used with {source}.")
