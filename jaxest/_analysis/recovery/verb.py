"""The verb `recovery_study`: simulate data at known values, refit them, and compare."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Numbers
from ..._batch import ITEMS, Batch, Deadline, ExecutorLike
from ..._config import own_settings
from ..._errors import InputError, require_count, require_level
from ..._fit.fit import prepare
from ..._fit.methods import Method
from ..._fit.refit import examine, refit, unfinished_warnings, without_unfinished
from ..._fit.result import Fit, context_of
from ..._fit.starts import Starts, starting_points
from ..._fit.stops import stop_labels
from ..._fit.summary import natural_values
from ..._fit.variants import Group, groups
from ..._keywords import renamed
from ..._model.base import Model
from ..._optimise.cost import Stop
from ..._problem.columns import NoiseModels
from ..._problem.complex_values import real_columns_for
from ..._problem.data import Data, with_columns
from ..._problem.known_noise import Sigma
from ..._problem.objective import Objective
from ..._problem.problem import Problem
from ..._problem.synthetic import with_detection_limits
from ..._problem.unknowns import Estimate
from ..._result import Result
from ..derived import Derived, ModelFunction
from ..information.source import problem_source, refuse_options
from .synthetic import (
    NoiseFunction,
    SyntheticData,
    has_corrected_noise,
    planned_study,
    synthetic_data,
)

if TYPE_CHECKING:
    import pandas as pd

# The values and covariances of a block of data sets take about 8 MB.
_NUMBERS_IN_A_BLOCK = 1_000_000


class Recovery(Result):
    """How well known values were recovered from simulated data.

    The tables have a row for each data set, failed fits included, and a column for each parameter
    and derived quantity. The summaries are over the fits that converged. `plot(parameters=None)`
    draws a histogram of the estimates of some or all quantities.

    Attributes:
        truth: The true value of each quantity, by name.
        estimates: The table of the fits' estimates.
        standard_errors: The table of the fits' own standard errors.
        covered: A table with 1 where the fit's Wald interval holds the truth, 0 where it does not,
            and NaN where the fit has no interval, as for a parameter at a bound.
        outcomes: A table with the `success` and the `status` of each fit.
        predicted_errors: The standard errors that the Fisher information gives at the truth. They
            are NaN if the noise came from a function.
        level: The intended coverage of the intervals.
        settings: The model's name, the true noise, the method, the starts and the seed.
        warnings: The caveats that the report prints.
    """

    truth: dict[str, float]
    estimates: "pd.DataFrame"
    standard_errors: "pd.DataFrame"
    covered: "pd.DataFrame"
    outcomes: "pd.DataFrame"
    predicted_errors: dict[str, float]
    level: float
    settings: dict[str, str | int]
    warnings: tuple[str, ...]

    @property
    def bias(self) -> dict[str, float]:
        """The mean of the estimates less the truth."""
        return self._by_name("bias")

    @property
    def spread(self) -> dict[str, float]:
        """The standard deviation of the estimates."""
        return self._by_name("spread")

    @property
    def coverage(self) -> dict[str, float]:
        """The share of the intervals that hold the truth."""
        return self._by_name("coverage")

    def _by_name(self, column: str) -> dict[str, float]:
        return {str(name): value for name, value in self.to_frame()[column].items()}

    def to_frame(self) -> "pd.DataFrame":
        """A row for each quantity, with the summaries of its estimates.

        `rmse` is the root mean square error, `median_error` is the median of the fits' own standard
        errors, and `intervals` counts the fits behind `coverage`.
        """
        import pandas as pd

        good, truth = self.outcomes["success"].to_numpy(), pd.Series(self.truth)
        estimates, covered = self.estimates[good], self.covered[good]
        columns = {
            "truth": truth,
            **{name: estimates.agg(name) for name in ("min", "max", "mean", "median")},
            "bias": estimates.mean() - truth,
            "spread": estimates.std(),
            "rmse": ((estimates - truth) ** 2).mean() ** 0.5,
            "predicted_error": pd.Series(self.predicted_errors),
            "median_error": self.standard_errors[good].median(),
            "coverage": covered.mean(),
            "intervals": covered.count(),
        }
        return pd.DataFrame(columns).rename_axis("quantity")


@own_settings
@renamed(problem="source", estimate="parameters")
def recovery_study(
    source: Problem | Fit | Model,
    *,
    n: int = 200,
    sigma: Sigma | None = None,
    noise: NoiseModels | NoiseFunction | None = None,
    truth: Mapping[str, Numbers] | None = None,
    derived: Mapping[str, ModelFunction] | None = None,
    level: float = 0.95,
    times: Numbers | None = None,
    parameters: Estimate | None = None,
    outputs: str | Sequence[str] | None = None,
    t0: float | None = None,
    method: Method | None = None,
    starts: "Starts" = None,
    seed: int = 0,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> Recovery:
    """Simulate `n` data sets, fit each, and summarise bias, spread and the coverage of intervals.

    Args:
        source: A `Problem` or a `Fit`, whose times, experiments, bounds, priors, detection limits
            and noise the data sets share; or a model, with `times` and its noise.
        n: The number of data sets.
        sigma: The true noise level, as for `fisher`. One that the problem estimates is still
            estimated in each fit. By default it is the problem's own, or comes from the residuals.
        noise: The true noise, which the fits of a problem are not told. It is a noise model with
            its level, a dict of them by output, or a function `(rng, predictions) -> values` on
            arrays.
        truth: The true values by name. By default they are the model's, or the fit's estimates.
        derived: Functions of the model to summarise too, as for `propagate`.
        level: The intended coverage of the intervals.
        times: For a model, the times of the measurements.
        parameters: For a model, what is estimated, in any form that `Problem(estimate=)` takes.
        outputs: For a model, the outputs that are measured. By default all are.
        t0: For a model, the time of the initial state, which is 0 by default.
        method: As for `fit`. For a fit it is by default that fit's own.
        starts: As for `fit`. By default each fit starts from the truth, which shows what the data
            allow, and not how hard the search is.
        seed: The seed of the noise and of any random starts.
        max_time: The seconds after which the fits stop, as for `fit`. Unfinished ones are left out.
            The standard errors of the last finished ones are computed afterwards.
        checkpoint: A folder in which to save the progress, as for `fit`.
        executor: Where the fits run, as for `fit`.
        progress: Whether to show a progress bar, as for `fit`.

    Returns:
        The estimates from every data set, with their bias, spread and coverage.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 2.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> study = jx.recovery_study(Line(), times=[-1, 0, 1], sigma=0.5, n=400)
        >>> round(study.predicted_errors["a"], 1), round(study.spread["a"], 1)
        (0.3, 0.3)
    """
    import pandas as pd

    deadline = Deadline.after(max_time)
    require_level(level)
    count, rng = require_count("n", n, 2), np.random.default_rng(require_count("seed", seed, 0))
    if callable(noise) and sigma is not None:
        raise InputError("Give sigma or noise, not both.")
    if isinstance(source, Problem | Fit):
        plan = {"times": times, "parameters": parameters, "outputs": outputs, "t0": t0}
        refuse_options("a problem or a fit, which has its own", **plan)
    else:
        source = planned_study(
            source, times, parameters, sigma, noise, outputs, 0.0 if t0 is None else t0
        )
        sigma, noise = None, noise if callable(noise) else None  # The problem has any other noise.
    given = problem_source(source)
    study = synthetic_data(given, sigma, noise, truth)
    if method is None and given.fit is not None:
        method = context_of(given.fit).method
    method, fitted = prepare(study.objective, method)
    quantities = Derived(derived, study.objective, study.truth)
    names = [*fitted.parameters, *quantities.names]
    true = np.concatenate([study.truth, quantities.values(study.truth)])
    at_truth = [dict(zip(fitted.parameters, study.truth.tolist()))]
    points = starting_points(fitted, at_truth if starts is None else starts, seed)

    tables, stops = np.full((4, count, len(names)), np.nan), np.full(count, int(Stop.OUT_OF_TIME))
    corrected = sigma is None and noise is None and has_corrected_noise(given)
    computed = (ITEMS,) if corrected else (ITEMS, "data")
    batch = Batch(
        executor, checkpoint, progress, "recovery study", computed, corrected, deadline=deadline
    )
    for number, group in enumerate(_groups(study, method, fitted, count, rng)):
        own = batch.stage(f"part {number + 1}") if number else batch
        tables[:, group.members], stops[group.members] = _refit(
            group, method, points, own, quantities, level
        )
        if deadline.has_cut_short:
            break
    if deadline.has_cut_short and Stop.CONVERGED not in stops:
        raise batch.time_error("any fit had converged")

    def frame(values: np.ndarray) -> "pd.DataFrame":
        return pd.DataFrame(values, pd.RangeIndex(count, name="dataset"), pd.Index(names))

    estimates, errors, lower, upper = tables
    no_interval = np.isnan(lower) | np.isnan(upper) | np.isinf(errors)
    covered = np.where(no_interval, np.nan, (lower <= true) & (true <= upper))
    gradients = np.vstack([np.eye(study.truth.size), quantities.gradients(study.truth)])
    outcomes = {"success": stops == Stop.CONVERGED, "status": stop_labels(stops)}
    return Recovery(
        truth=dict(zip(names, true.tolist())),
        estimates=frame(estimates),
        standard_errors=frame(errors),
        covered=frame(covered),
        outcomes=pd.DataFrame(outcomes).rename_axis("dataset"),
        predicted_errors=dict(zip(names, study.predicted_errors(gradients).tolist())),
        level=float(level),
        settings={
            "model": type(fitted.model).__name__,
            "noise": study.noise,
            "method": type(method).__name__,
            "starts": "the truth" if starts is None else len(points),
            "seed": int(seed),
        },
        warnings=(
            *unfinished_warnings(stops, batch, "are left out"),
            *study.warnings,
            *method.unused_options(fitted),
        ),
    )


def _groups(
    study: SyntheticData, method: Method, fitted: Objective, count: int, rng: np.random.Generator
) -> Iterator[Group]:
    """The data sets, a block at a time, so that memory does not grow with their number."""
    size = len(study.objective.measurements) + study.truth.size**2
    block = max(16, _NUMBERS_IN_A_BLOCK // size)
    for first in range(0, count, block):
        members = list(range(first, min(first + block, count)))
        values = study.draw(len(members), rng)
        if fitted.wrapper is None:
            yield Group(fitted, members, with_detection_limits(fitted, values))
            continue
        # The method builds its problem from the values themselves.
        datasets = [_as_data(study.objective, row) for row in values]
        for group in groups(study.objective, method, datasets, members):
            yield group._replace(members=[members[index] for index in group.members])


def _as_data(objective: Objective, values: np.ndarray) -> Data:
    data = real_columns_for(objective.data, objective.output_names)
    measured = objective.measurements
    columns = {name: column.copy() for name, column in data.values.items()}
    for output, name in objective.columns.items():
        own = measured.output == output
        columns[name][measured.row[own]] = values[own]
    simulated = with_columns(data, columns, data.errors, data.optional)
    simulated.censored = {}
    return simulated


def _refit(
    group: Group, method: Method, points: np.ndarray, batch: Batch, derived: Derived, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each fit's estimates, errors, lower and upper limits; and how it stopped."""
    objective, _, patches = group
    ends = without_unfinished(refit(objective, method, points, patches, batch))
    examined = examine(objective, method, ends, patches, batch)
    covariances = {row: (packed.box, found.covariance) for row, packed, _, found in examined}
    usable, size = np.isin(np.arange(len(ends.x)), list(covariances)), ends.x.shape[1]
    values = np.where(usable[:, None], natural_values(objective, ends.x), np.nan)
    quantities, gradients = derived.values(values), derived.gradients(values)
    quantities[~np.isfinite(quantities)] = np.nan
    table = np.full((4, len(values), size + len(derived.names)), np.nan)
    table[0] = np.hstack([values, quantities])
    for row, (box, covariance) in covariances.items():
        table[1, row, :size] = covariance.standard_errors
        table[2:, row, :size] = covariance.intervals(box, values[row], level).T
        table[1:, row, size:] = covariance.delta_method(quantities[row], gradients[row], level)
    return table, np.where(~usable & (ends.stop == Stop.CONVERGED), Stop.STALLED, ends.stop)
