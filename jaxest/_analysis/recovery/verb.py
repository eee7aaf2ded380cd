"""The verb `recovery_study`: simulate data at known values, refit them, and compare."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._batch.options import Batch
from ..._errors import require_count, require_level
from ..._fit.fit import prepare
from ..._fit.methods import Method
from ..._fit.refit import examine, refit, with_detection_limits
from ..._fit.result import Fit
from ..._fit.starts import starting_points
from ..._fit.summary import natural_values, stop_labels
from ..._fit.variants import Group, groups
from ..._inference.wald import quantile, wald_intervals
from ..._keywords import renamed
from ..._model.base import Model
from ..._optimise.cost import Stop
from ..._problem.data import Data
from ..._problem.objective import Objective
from ..._problem.problem import Problem
from ..._result import Result
from ..derived import Derived
from ..information.propagate import through_covariance
from .synthetic import Synthetic, synthetic

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS_IN_A_BLOCK = 1_000_000


class Recovery(Result):
    """How well known values were recovered from simulated data.

    The tables have a row for each data set, and a column for each parameter and derived quantity.
    The summaries are over the fits that converged.
    """

    truth: dict[str, float]
    estimates: "pd.DataFrame"
    standard_errors: "pd.DataFrame"
    covered: "pd.DataFrame"
    """1 where the fit's interval holds the truth, 0 where not, and NaN where it has no interval."""
    outcomes: "pd.DataFrame"
    """`success` and `status`."""
    predicted_errors: dict[str, float]
    """From the Fisher information at the truth. NaN if the noise came from a function."""
    level: float
    settings: dict[str, Any]
    warnings: tuple[str, ...]

    @property
    def bias(self) -> dict[str, float]:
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
        """A row for each quantity. `intervals` counts the fits behind `coverage`."""
        import pandas as pd

        good, truth = self.outcomes["success"].to_numpy(), pd.Series(self.truth)
        estimates, covered = self.estimates[good], self.covered[good]
        columns = {"truth": truth} | {
            name: estimates.agg(name) for name in ("min", "max", "mean", "median")
        }
        columns |= {
            "bias": estimates.mean() - truth,
            "spread": estimates.std(),
            "rmse": ((estimates - truth) ** 2).mean() ** 0.5,
            "predicted_error": pd.Series(self.predicted_errors),
            "median_error": self.standard_errors[good].median(),
            "coverage": covered.mean(),
            "intervals": covered.count(),
        }
        return pd.DataFrame(columns).rename_axis("quantity")


@renamed(problem="source", estimate="parameters")
def recovery_study(
    source: Problem | Fit | Model,
    *,
    n: int = 200,
    sigma: Any = None,
    noise: Any = None,
    truth: Mapping[str, Any] | None = None,
    derived: Mapping[str, Callable[[Any], Any]] | None = None,
    level: float = 0.95,
    times: Any = None,
    parameters: Any = None,
    outputs: Any = None,
    t0: float | None = None,
    method: Method | None = None,
    starts: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Recovery:
    """Simulate `n` data sets, fit each, and summarise bias, spread and the coverage of intervals.

    Args:
        source: A `Problem` or a `Fit`, whose times, experiments and noise the data sets share; or
            a model, with `times`.
        sigma: The true noise level, as for `fisher`. One that the problem estimates is still
            estimated in each fit. By default it is the problem's own, or comes from the residuals.
        noise: The true noise, which the fits of a problem are not told: a noise model with its
            level, a dict of them, or a function `(rng, predictions) -> values` on arrays.
        truth: The true values by name. By default the model's, or the fit's estimates.
        derived: Functions of the model to summarise too, as for `propagate`.
        level: The intended coverage of the intervals.
        times, parameters, outputs, t0: For a model: what is measured when, and what is estimated.
        method, starts, seed, checkpoint, executor, progress: As for `fit`. By default each fit
            starts from the truth, which shows what the data allow and not how hard the search is.
    """
    import pandas as pd

    require_level(level)
    count, rng = require_count("n", n, 2), np.random.default_rng(require_count("seed", seed, 0))
    plan = {"times": times, "parameters": parameters, "outputs": outputs, "t0": t0}
    study = synthetic(source, sigma, noise, truth, plan)
    method = source._require_live().method if method is None and isinstance(source, Fit) else method
    method, fitted = prepare(study.problem, method)
    quantities = Derived(derived, study.problem, study.truth)
    names = [*fitted.parameters, *quantities.names]
    true = np.concatenate([study.truth, quantities.values(study.truth)])
    at_truth = [dict(zip(fitted.parameters, study.truth.tolist()))]
    points = starting_points(fitted, at_truth if starts is None else starts, seed)

    tables, stops = np.full((4, count, len(names)), np.nan), np.zeros(count, dtype=int)
    batch = Batch(executor, checkpoint, progress, "recovery study")
    for number, group in enumerate(_groups(study, method, fitted, count, rng)):
        own = batch.stage(f"part {number + 1}") if number else batch
        tables[:, group.members], stops[group.members] = _refit(
            group, method, points, own, quantities, level
        )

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
        warnings=study.warnings,
    )


def _groups(
    study: Synthetic, method: Method, fitted: Objective, count: int, rng: np.random.Generator
) -> Iterator[Group]:
    """The data sets, a block at a time, so that memory does not grow with their number."""
    size = len(study.problem.measurements) + study.truth.size**2
    block = max(16, _NUMBERS_IN_A_BLOCK // size)
    for first in range(0, count, block):
        members = list(range(first, min(first + block, count)))
        values = study.draw(len(members), rng)
        if fitted.wrapper is None:
            yield Group(fitted, members, with_detection_limits(fitted, values))
            continue
        # The method builds its problem from the values themselves.
        datasets = [_as_data(study.problem, row) for row in values]
        for group in groups(study.original, method, datasets, members):
            yield group._replace(members=[members[index] for index in group.members])


def _as_data(problem: Objective, values: np.ndarray) -> Data:
    data, measured = problem.data, problem.measurements
    columns = {name: column.copy() for name, column in data.values.items()}
    for output, name in problem.columns.items():
        own = measured.output == output
        columns[name][measured.row[own]] = values[own]
    return Data(
        data.times, columns, experiment=data.experiment, errors=data.errors, optional=data.optional
    )


def _refit(
    group: Group, method: Method, points: np.ndarray, batch: Batch, derived: Derived, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each fit's estimates, errors, lower and upper limits; and how it stopped."""
    ends = refit(group.problem, method, points, group.patches, batch)
    values, (count, size) = natural_values(group.problem, ends.x), ends.x.shape
    covariances, limits = np.full((count, size, size), np.nan), np.full((2, count, size), np.nan)
    freedom, usable = np.full(count, np.inf), np.zeros(count, dtype=bool)
    confounded = {}
    for row, packed, _, wald in examine(group.problem, method, ends, group.patches, batch):
        covariances[row], usable[row] = wald.covariance, True
        limits[:, row] = wald_intervals(packed, values[row], wald, level).T
        freedom[row] = wald.interval_freedom
        if wald.confounded:
            confounded[row] = wald
    values[~usable] = np.nan
    found, gradients = derived.values(values), derived.gradients(values)
    gradients[~np.isfinite(gradients)] = np.nan
    errors, found_errors = (
        np.sqrt(np.abs(np.diagonal(each, axis1=1, axis2=2)))
        for each in (covariances, through_covariance(covariances, gradients))
    )
    for row, wald in confounded.items():
        found_errors[row] = np.sqrt(np.diag(wald.propagate(gradients[row])))
    found[~np.isfinite(found)] = np.nan
    reach = quantile(level, freedom)[:, None] * found_errors
    table = np.concatenate(
        [[values, errors, *limits], [found, found_errors, found - reach, found + reach]], axis=2
    )
    return table, np.where(~usable & (ends.stop == Stop.CONVERGED), Stop.STALLED, ends.stop)
