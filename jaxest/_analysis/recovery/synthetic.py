"""The truth of a recovery study, and the data sets that are drawn around it."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._arrays import Numbers, as_floats
from ..._errors import InputError
from ..._inference.freedom import noise_unknowns
from ..._inference.information import data_information
from ..._model.base import Model
from ..._problem.columns import NoiseModels
from ..._problem.evaluate import evaluate
from ..._problem.known_noise import Sigma
from ..._problem.objective import Objective
from ..._problem.overrides import unknown_vectors
from ..._problem.packed import to_all_unknowns
from ..._problem.problem import Problem
from ..._problem.synthetic import planned_problem, simulate_values
from ..._problem.unknowns import Estimate
from ..information.source import ProblemSource, checked_evaluation, starting_at

NoiseFunction = Callable[[np.random.Generator, np.ndarray], Numbers]


@dataclasses.dataclass(frozen=True)
class SyntheticData:
    objective: Objective
    """What is fitted to each data set."""
    truth: np.ndarray
    sample: Callable[[int, np.random.Generator], np.ndarray]
    predicted_errors: Callable[[np.ndarray], np.ndarray]
    """From the gradients of some quantities to their standard errors at the truth."""
    noise: str
    warnings: tuple[str, ...] = ()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A row of values for each data set, in the order of the measurements."""
        values = self.sample(count, rng)
        if not np.isfinite(values).all():
            raise InputError("The noise gave NaN or infinity. Is it defined at every prediction?")
        if found := self.objective.measurements.first_impossible(values):
            raise InputError(
                f"The simulated noise gave values that the fit's {found.distribution.name} noise "
                f"cannot have. {found.advice}"
            )
        return values


def planned_study(
    model: Model,
    times: Numbers | None,
    parameters: Estimate | None,
    sigma: Sigma | None,
    noise: NoiseModels | NoiseFunction | None,
    outputs: str | Sequence[str] | None,
    t0: float,
) -> Problem:
    """The problem of a model. It knows the noise, unless that comes from a function."""
    if times is None or (sigma is None and noise is None):
        raise InputError(
            "A model needs the times and the noise of its measurements, as in "
            "`jx.recovery_study(model, times=[1, 2, 5], sigma=0.1, parameters=[...])`."
        )
    sigma, models = (1.0, None) if callable(noise) else (sigma, noise)
    problem = planned_problem(
        model, times, estimate=parameters, sigma=sigma, noise=models, outputs=outputs, t0=t0
    )
    return Problem(model, problem.data, estimate=parameters, t0=t0) if callable(noise) else problem


def synthetic_data(
    source: ProblemSource,
    sigma: Sigma | None,
    noise: NoiseModels | NoiseFunction | None,
    truth: Mapping[str, Numbers] | None,
) -> SyntheticData:
    if not isinstance(truth, Mapping | None):
        raise InputError(f'truth must be a dict by name, such as {{"k": 0.5}}; got {truth!r}.')
    objective, warnings = source.objective, ()
    nominal = _corrected_estimates(source) if sigma is None and noise is None else source.values
    values = unknown_vectors(starting_at(objective, nominal), [truth or {}])[0]
    if callable(noise):
        return _from_function(objective, values, noise)
    known = objective.with_noise(sigma, noise)
    if known.measurements.levels:  # The residuals at the nominal values supply those.
        evaluated = source.evaluated(sigma, noise)
        if evaluated.objective.wrapper is not None:
            raise InputError(
                "A one-step fit's noise is not that of the measurements. Pass `sigma=`."
            )
        known, warnings = evaluated.with_known_noise(), evaluated.warnings
    evaluation = checked_evaluation(known, values)
    svd = data_information(known, values, evaluation).svd(np.ones(values.size, dtype=bool))
    return SyntheticData(
        objective=objective if sigma is None else _with_sigma(objective, sigma),
        truth=values,
        sample=lambda count, rng: simulate_values(known, evaluation, count, rng),
        predicted_errors=svd.standard_errors,
        noise=known.describe_noise(evaluation),
        warnings=warnings,
    )


def has_corrected_noise(source: ProblemSource) -> bool:
    """Whether release 0.1.0 drew this source's noise at another level, which its checkpoints hold.

    It counted the parameters at a bound, and those that set a noise level, among the p of n - p.
    """
    at_bound = source.fit is not None and bool(source.fit.at_bounds)
    return at_bound or bool(np.any(source.objective.measurements.scale_output >= 0))


def _corrected_estimates(source: ProblemSource) -> np.ndarray:
    """The nominal values, with a fit's unknowns that set a noise level moved to RSS / (n - p)."""
    measured = source.objective.measurements
    # With concentrated levels, `with_known_noise` corrects all the scales itself.
    if source.fit is None or measured.levels or np.all(measured.scale_output < 0):
        return source.values
    objective, evaluation, _, freedom, _ = source.evaluated(None, None)
    packed, values = objective.packed, source.values.copy()
    free = noise_unknowns(packed, evaluation) & ~np.isin(objective.parameters, source.fit.at_bounds)
    # This is one Gauss-Newton step, which is exact if the levels are linear in those unknowns.
    slopes = to_all_unknowns(packed, np.asarray(evaluation.jacobian)[:, :, 1])[objective.cells]
    rises = (np.asarray(evaluation.signals)[..., 1] * (freedom.noise_factors - 1))[objective.cells]
    values[free] += np.linalg.lstsq(slopes[:, free], rises)[0]
    return np.clip(values, *np.transpose(list(objective.bounds.values())))


def _with_sigma(objective: Objective, sigma: Sigma) -> Objective:
    """`sigma` replaces the levels that are given. Those that are estimated stay so."""
    measured, true = objective.measurements, objective.with_noise(sigma, None).measurements
    given = (measured.level < 0) & (measured.scale_output < 0)
    scales = np.where(given, true.known_scale, measured.known_scale)
    return dataclasses.replace(
        objective,
        measurements=dataclasses.replace(measured, known_scale=scales),
        reader=lambda data: _with_sigma(objective.with_data(data), sigma),
    )


def _from_function(objective: Objective, values: np.ndarray, noise: NoiseFunction) -> SyntheticData:
    evaluation = evaluate(objective.packed, values)
    objective.require_solved(evaluation.outcome)
    means = objective.means(evaluation)

    def sample(count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = np.asarray(as_floats(noise(rng, np.tile(means, (count, 1)))))
        if drawn.shape != (count, means.size):
            raise InputError(
                "noise(rng, predictions) must return the predictions' shape, "
                f"{(count, means.size)}; got {drawn.shape}."
            )
        return drawn

    return SyntheticData(
        objective, values, sample, lambda rows: np.full(len(rows), np.nan), "from a function"
    )
