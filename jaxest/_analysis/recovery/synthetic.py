"""The truth of a recovery study, and the data sets that are drawn around it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._fit.refit import simulate_values
from ..._fit.result import Fit
from ..._problem.evaluate import evaluate
from ..._problem.objective import Objective
from ..._problem.overrides import unknown_vectors
from ..._problem.problem import Problem
from ..information.noise import with_measurements, with_noise
from ..information.planned import planned_problem
from ..information.rows import rows_at
from ..information.source import (
    Point,
    evaluated,
    nominal_values,
    point_at,
    point_of,
    refuse_options,
    user_problem,
)


@dataclasses.dataclass(frozen=True)
class Synthetic:
    original: Objective
    problem: Objective
    """What is fitted: the original, with any given level in place of its known ones."""
    truth: np.ndarray
    sample: Callable[[int, np.random.Generator], np.ndarray]
    predicted_errors: Callable[[np.ndarray], np.ndarray]
    """From gradients to standard errors."""
    noise: str
    warnings: tuple[str, ...] = ()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A row of values for each data set, in the order of the measurements."""
        values, measured = self.sample(count, rng), self.problem.measurements
        if not np.isfinite(values).all():
            raise InputError("The noise gave NaN or infinity. Is it defined at every prediction?")
        for kind, distribution in enumerate(measured.distributions):
            impossible, advice = distribution.impossible(values[:, measured.kind == kind])
            if impossible.any():
                raise InputError(
                    f"The simulated noise gave values that the fit's {distribution.name} noise "
                    f"cannot have. {advice}"
                )
        return values


def synthetic(source: Any, sigma: Any, noise: Any, truth: Any, plan: dict[str, Any]) -> Synthetic:
    if callable(noise) and sigma is not None:
        raise InputError("Give sigma or noise, not both.")
    if isinstance(source, Problem | Fit):
        refuse_options("a problem or a fit, which has its own", **plan)
    else:
        source = _planned(source, sigma, noise, **plan)
        sigma, noise = None, noise if callable(noise) else None
    problem, values = user_problem(source), _true_values(source, truth)
    if callable(noise):
        return _from_function(problem, values, noise)
    known, warnings = _with_true_noise(source, sigma, noise)
    point = Point(known, values, evaluated(known, values), ())
    rows = rows_at(point)[0]
    return Synthetic(
        original=problem,
        problem=problem if sigma is None else _told(problem, known),
        truth=values,
        sample=lambda count, rng: simulate_values(known, point.evaluation, count, rng),
        predicted_errors=lambda gradients: np.sqrt(np.diag(rows.spectrum().propagate(gradients))),
        noise=rows.noise,
        warnings=warnings,
    )


def _planned(model: Any, sigma: Any, noise: Any, *, times: Any, t0: Any, **options: Any) -> Problem:
    if times is None or (sigma is None and noise is None):
        raise InputError(
            "A model needs the times and the noise of its measurements, as in "
            "`jx.recovery_study(model, times=[1, 2, 5], sigma=0.1, parameters=[...])`."
        )
    t0 = 0.0 if t0 is None else t0
    if not callable(noise):
        return planned_problem(model, times, sigma=sigma, noise=noise, t0=t0, **options)
    data = planned_problem(model, times, sigma=1.0, noise=None, t0=t0, **options).data
    return Problem(model, data, estimate=options["parameters"], t0=t0)


def _true_values(source: Problem | Fit, truth: Any) -> np.ndarray:
    problem = user_problem(source)
    if not isinstance(truth, Mapping | None):
        raise InputError(f'truth must be a dict by name, such as {{"k": 0.5}}; got {truth!r}.')
    nominal = dict(zip(problem.parameters, nominal_values(source).tolist()))
    kept = {name: value for name, value in nominal.items() if name not in (truth or {})}
    return unknown_vectors(problem, [kept | dict(truth or {})])[0]


def _with_true_noise(
    source: Problem | Fit, sigma: Any, noise: Any
) -> tuple[Objective, tuple[str, ...]]:
    problem = with_noise(user_problem(source), sigma, noise)
    if not problem.measurements.levels:
        return problem, ()
    if isinstance(source, Problem):
        point = point_at(problem, nominal_values(source))
    elif (point := point_of(source, sigma, noise)).problem.wrapper is not None:
        raise InputError("A one-step fit's noise is not that of the measurements. Pass `sigma=`.")
    return point.with_known_levels(rows_at(point)[1]), point.warnings


def _told(problem: Objective, known: Objective) -> Objective:
    measured = problem.measurements
    given = (measured.level < 0) & (measured.scale_output < 0)
    scales = np.where(given, known.measurements.known_scale, measured.known_scale)
    return with_measurements(problem, dataclasses.replace(measured, known_scale=scales))


def _from_function(problem: Objective, values: np.ndarray, noise: Any) -> Synthetic:
    found = evaluate(problem.packed, values)
    problem.require_solved(found.outcome)
    means = np.asarray(found.signals)[..., 0][problem.cells]

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = np.asarray(noise(rng, np.tile(means, (count, 1))), dtype=float)
        if drawn.shape != (count, means.size):
            raise InputError(
                "noise(rng, predictions) must return the predictions' shape, "
                f"{(count, means.size)}; got {drawn.shape}."
            )
        return drawn

    return Synthetic(
        problem, problem, values, sample, lambda g: np.full(len(g), np.nan), "from a function"
    )
