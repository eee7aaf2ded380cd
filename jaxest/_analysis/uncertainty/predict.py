"""The verb `predict`."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..._batch import Batch, ExecutorLike
from ..._config import own_settings
from ..._errors import SolveError, listing, require_level
from ..._fit.evaluations import predict_many
from ..._fit.one_step import OneStep
from ..._fit.result import Fit, context_of, residual_columns, values_of
from ..._inference.freedom import Freedom
from ..._integrate.status import Status
from ..._keywords import renamed
from ..._problem.clock import Times
from ..._problem.evaluate import Evaluation, evaluate
from ..._problem.objective import Objective
from ..._problem.predictors import predictor_headers
from ..._result import Result
from .bootstrap import Bootstrap, parameter_samples, percentiles
from .scenarios import Changes, Label, Labels, PredictionGrid, build_grid, choose_scenarios

if TYPE_CHECKING:
    import pandas as pd

_SOLVED = (Status.SUCCESS, Status.OUTPUT_NOT_FINITE, Status.DERIVATIVE_NOT_FINITE)
"""An output that is undefined at some time leaves the others usable."""
_UNSOLVED = "The model could not be solved for {:,} bootstrap samples, which are left out."
_PROCESS_NOISE = (
    "A one-step fit puts the noise in the process. The band is for the path without noise, and "
    "there is no prediction band."
)


class Bands(Result):
    """Predicted outputs, with a band for the true values and a wider one for new measurements.

    The bands hold at each time on its own, not for a whole curve at once. `plot(outputs=None)`
    draws those of the named outputs, or of all, with the data.

    Attributes:
        level: The confidence level.
        warnings: What deserves doubt, in whole sentences.
        settings: The model's name, the method, and the name of the time axis.
    """

    level: float
    warnings: tuple[str, ...]
    settings: dict[str, str]
    _table: dict[str, np.ndarray]
    _measured: dict[str, np.ndarray]
    _predictors: tuple[str, ...] = ()

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """For each output, the errors of its predictions, in the order of `to_frame()`."""
        outputs, errors = self._table["output"], self._table["standard_error"]
        return {name: errors[outputs == name] for name in dict.fromkeys(outputs)}

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with one row for each experiment, output and time.

        `lower` and `upper` are the confidence band of `predicted`. `prediction_lower` and
        `prediction_upper` add the noise, and are NaN for an output that was never measured.
        """
        import pandas as pd

        return pd.DataFrame(self._table)


def measured_columns(result: Bands) -> dict[str, np.ndarray]:
    """The data of those of the fit's experiments that are predicted unchanged."""
    return result._measured


def predictors_in(result: Bands) -> tuple[str, ...]:
    """The columns of the table that hold further predictors, beside the time."""
    return result._predictors


@own_settings
@renamed(experiments="experiment")
def predict(
    fit: Fit,
    times: Times | None = None,
    *,
    experiment: Labels | None = None,
    conditions: Changes | Mapping[Label, Changes] | None = None,
    level: float = 0.95,
    bootstrap: Bootstrap | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> Bands:
    """Predict the model's outputs, with confidence and prediction bands.

    The confidence band comes from the fit's covariance by the delta method, on the log scale where
    the noise model needs a positive mean. The prediction band adds the variance of the noise.

    Args:
        fit: The result of `fit`.
        times: When to predict. By default, on a fine grid over each experiment's data; or, with
            further predictors, at its rows. Dates are converted as those of the data were.
        experiment: The label of one of the fit's experiments, or a list of labels. By default, all.
        conditions: New conditions to predict instead, such as `{"dose": 5.0}`, or a dict of those
            by label. They start from the experiment of that label, or else the first chosen. A
            further predictor takes one value, or one for each time.
        level: The confidence level.
        bootstrap: A bootstrap of this fit, whose samples then replace the delta method.
        executor: Where the model is solved for the samples of a bootstrap, as for `fit`.
        progress: Whether to show a progress bar for those solves, as for `fit`.

    Returns:
        The predictions with their standard errors and both bands.

    Raises:
        SolveError: If the fitted model cannot be solved under these conditions.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([0, 1, 2, 3, 4, 5], {"y": [1.1, 2.9, 5.2, 6.9, 9.1, 10.9]})
        >>> bands = jx.predict(jx.fit(jx.Problem(Line(), data)), [0, 10])
        >>> bands.to_frame()[["time", "predicted", "lower", "upper"]].round(2)
           time  predicted  lower  upper
        0   0.0       1.07   0.78   1.35
        1  10.0      20.87  20.14  21.59
    """
    context, level = context_of(fit), require_level(level)
    samples = None if bootstrap is None else parameter_samples(bootstrap, fit)
    scenarios = choose_scenarios(context.objective, experiment, conditions)
    grid = build_grid(context.objective, scenarios, times)
    covariance, freedom = context.inference
    found = _evaluate(grid.objective, fit)

    mean = grid.objective.means(found)
    with np.errstate(invalid="ignore"):
        # What depends only on parameters at a bound gets an error of zero, and so still has bands.
        errors = covariance.svd.standard_errors(grid.objective.gradients(found))
    band = _confidence_band(grid, mean, covariance.half_widths(errors, level))
    notes = []
    if samples is not None:
        batch = Batch(executor, None, progress, "predict", may_repeat=True)
        curves = _curves(grid.objective, samples, batch)
        determined = ~np.isinf(errors)
        band = np.where(determined, percentiles(curves, level), band)
        errors = np.where(determined, curves.std(axis=0, ddof=1), errors)
        if failed := len(samples) - len(curves):
            notes.append(_UNSOLVED.format(failed))
    else:
        notes += _delta_warnings(fit, executor is not None or bool(progress))
    if isinstance(context.method, OneStep):
        wide = np.full(band.shape, np.nan)
        notes.append(_PROCESS_NOISE)
    else:
        groups = freedom.groups[context.fitted.cells][grid.nearest]
        wide = _prediction_band(grid, found, band, level, freedom, groups)

    places = grid.objective.measurement_table()
    predictors = predictor_headers(grid.objective.measurements)
    table = {name: places[name] for name in ("experiment", "output", "time", *predictors)}
    table |= {"predicted": mean, "standard_error": errors, "lower": band[0], "upper": band[1]}
    table |= {"prediction_lower": wide[0], "prediction_upper": wide[1]}
    data = residual_columns(fit)
    shown = np.isin(data["experiment"], grid.as_measured)
    return Bands(
        level=level,
        warnings=(*grid.warnings, *_table_warnings(fit, table), *notes),
        settings={
            "model": str(fit.settings["model"]),
            "method": "delta method" if samples is None else "bootstrap",
            "time_name": str(fit.settings["time_name"]),
        },
        _table=table,
        _measured={key: data[key][shown] for key in ("experiment", "output", "time", "observed")},
        _predictors=predictors,
    )


def _evaluate(objective: Objective, fit: Fit) -> Evaluation:
    levels = np.array(list(fit.noise_levels.values()))
    found = evaluate(objective.packed, values_of(fit), levels=levels)
    unsolved = np.where(np.isin(found.outcome.status, _SOLVED), 0, found.outcome.status)
    objective.require_solved(found.outcome._replace(status=unsolved))
    return found


def _confidence_band(grid: PredictionGrid, mean: np.ndarray, half_widths: np.ndarray) -> np.ndarray:
    """A lower and an upper row, symmetric in the logarithm where the mean must be positive."""
    measured, both = grid.objective.measurements, np.stack([-half_widths, half_widths])
    positive = np.array([each.needs_positive_mean for each in measured.distributions])
    with np.errstate(all="ignore"):
        on_log_scale = np.where(mean > 0, mean * np.exp(both / mean), np.maximum(mean + both, 0))
        return np.where(positive[measured.kind] & (grid.nearest >= 0), on_log_scale, mean + both)


def _prediction_band(
    grid: PredictionGrid,
    found: Evaluation,
    band: np.ndarray,
    level: float,
    freedom: Freedom,
    groups: np.ndarray,
) -> np.ndarray:
    """Widens the confidence band by the noise. `groups` has each value's entry of `freedom`'s."""
    mean, scale = grid.objective.means(found), grid.objective.scales(found)
    wide = np.full(band.shape, np.nan)
    for distribution, of_kind in grid.objective.measurements.by_distribution():
        for group in np.unique(groups[of_kind]):
            own = of_kind & (groups == group) & (grid.nearest >= 0)
            of_level, correction = math.inf, 1.0
            if group >= 0:
                of_level = freedom.share(int(np.sum(freedom.groups == group)))
                correction = distribution.scale_correction(freedom.share(1))
            wide[:, own] = distribution.prediction_band(
                mean[own], band[:, own], correction * scale[own], level, of_level
            )
    return wide


def _curves(objective: Objective, samples: np.ndarray, batch: Batch) -> np.ndarray:
    """The predicted values of each sample for which the model could be solved."""
    found = predict_many(objective.packed, samples, batch)
    solved = np.isin(found.outcome.status, _SOLVED).all(axis=1)
    if solved.sum() < 2:
        raise SolveError("The model could not be solved here for the samples of the bootstrap.")
    return objective.means(found)[solved]


def _delta_warnings(fit: Fit, has_batch_options: bool) -> Iterator[str]:
    if fit.at_bounds:
        yield (
            f"The bands hold {listing(fit.at_bounds)} fixed at a bound, so they may be too narrow. "
            "Pass `bootstrap=jx.bootstrap(fit)` to let it vary."
        )
    if has_batch_options:
        yield "The delta method is one solve, so `executor` and `progress` had no effect."


def _table_warnings(fit: Fit, table: Mapping[str, np.ndarray]) -> Iterator[str]:
    def outputs(rows: np.ndarray) -> list[str]:
        return list(dict.fromkeys(table["output"][rows].tolist()))

    if not fit.success:
        yield "The fit did not converge, so these bands may mean little."
    if unlimited := outputs(np.isinf(table["standard_error"])):
        yield f"{listing(unlimited)} depends on what is not identifiable, so it has no finite band."
    if undefined := outputs(np.isnan(table["predicted"] + table["standard_error"])):
        yield f"{listing(undefined)} or its error is undefined at some times, and NaN there."
