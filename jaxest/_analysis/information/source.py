"""A `Problem` at its nominal values, or a `Fit` at its estimates, as the analyses see them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, SolveError, listing, unknown_name
from ..._fit.result import Fit
from ..._model.base import Model
from ..._model.layout import flatten, layout_and_arrays
from ..._problem.distributions import LocationScale
from ..._problem.evaluate import Evaluation, evaluate
from ..._problem.objective import Objective
from ..._problem.problem import Problem, objective_of
from .noise import with_measurements, with_noise

_EXACT_FIT = 1e-7
"""Residuals below this share of the data are the solver's error, not noise."""


class Point(NamedTuple):
    """A problem, evaluated at some values of its unknowns."""

    problem: Objective
    values: np.ndarray
    evaluation: Evaluation
    warnings: tuple[str, ...]

    def with_known_levels(self, inflation: Any = 1.0) -> Objective:
        """The problem with each estimated noise level fixed as it is here, times `inflation`."""
        measured = self.problem.measurements
        if not measured.levels:
            return self.problem
        scales = measured.known_scale * np.append(self.evaluation.levels, 1.0)[measured.level]
        known = dataclasses.replace(
            measured, known_scale=scales * inflation, level=np.full(len(measured), -1), levels=()
        )
        return with_measurements(self.problem, known)


def nominal_values(source: Problem | Fit) -> np.ndarray:
    return source._values if isinstance(source, Fit) else np.array(list(source.values.values()))


def user_problem(source: Problem | Fit) -> Objective:
    return objective_of(source.problem if isinstance(source, Fit) else source)


def point_of(source: Problem | Fit, sigma: Any = None, noise: Any = None) -> Point:
    """`sigma` or `noise` replace the source's noise. Unknown levels come from its residuals."""
    if isinstance(source, Problem):
        return point_at(with_noise(objective_of(source), sigma, noise), nominal_values(source))
    problem = with_noise(source._require_live().fitted, sigma, noise)
    levels = [source.noise_levels.get(v.name, np.nan) for v in problem.packed.likelihood.levels]
    return Point(problem, source._values, evaluated(problem, source._values, levels), ())


def point_at(problem: Objective, values: np.ndarray) -> Point:
    """The problem at values that were not fitted."""
    if not problem.parameters:
        raise InputError("The problem estimates nothing. Name some parameters in `estimate`.")
    measured, found = problem.measurements, evaluated(problem, values)
    for index, (name, distribution) in enumerate(measured.levels):
        if isinstance(distribution, LocationScale):
            own, means = measured.level == index, np.asarray(found.signals)[..., 0][problem.cells]
            if np.abs(measured.value - means)[own].max() <= _EXACT_FIT * np.abs(means[own]).max():
                raise InputError(
                    f"The data lie on the model's curve, so they do not show the noise level "
                    f"{name!r}. Say what to expect with `sigma=`."
                )
    note = (
        f"The noise level ({listing(level.name for level in measured.levels)}) comes from the "
        "residuals at values that were not fitted, so it may be too large. Pass `sigma=`, or a Fit."
    )
    return Point(problem, values, found, (note,) if measured.levels else ())


def evaluated(problem: Objective, values: np.ndarray, levels: Any = None) -> Evaluation:
    found = evaluate(problem.packed, values, levels=None if levels is None else np.array(levels))
    problem.require_solved(found.outcome)
    if np.isnan(found.nll) or not np.isfinite(found.signal_factors).all():
        raise SolveError(
            "The information is not defined here: a prediction lies outside what the noise model "
            "allows, such as zero under lognormal noise or a negative count."
        )
    return found


def experiment_index(problem: Objective, experiment: str | None) -> int:
    """The position of the experiment with this label. By default, the first."""
    labels = [each.label for each in problem.experiments]
    if experiment is not None and str(experiment) not in labels:
        raise unknown_name("experiment", experiment, labels)
    return 0 if experiment is None else labels.index(str(experiment))


def model_values(model: Model, names: Any) -> tuple[tuple[int, ...], np.ndarray]:
    """The slots of some of a model's parameters, and their values."""
    layout, arrays = layout_and_arrays(model)
    slots = layout.select(names)
    return slots, flatten(arrays)[list(slots)]


def refuse_options(source: str, **options: Any) -> None:
    """Options that do not apply to this kind of first argument must not be dropped silently."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{listing(given)} cannot be used with {source}.")
