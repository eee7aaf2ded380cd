"""The verb `predict`."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._batch import Apply
from ..._batch.options import Batch
from ..._dynamics import calls
from ..._errors import InputError, SolveError, listing, require_level
from ..._fit.one_step import OneStep
from ..._fit.result import Fit
from ..._fit.search import run_explicit_first
from ..._inference.wald import quantile
from ..._integrate.status import Status
from ..._problem.evaluate import Evaluation, evaluate
from ..._problem.objective import Objective
from ..._problem.packed import PackedProblem, Prediction
from ..._result import Result
from .bands import delta_band, prediction_band
from .bootstrap import Bootstrap, percentiles
from .common import live_parts
from .linear import Linearisation
from .scenarios import Grid, borrowing_warnings, build_grid, choose_scenarios

if TYPE_CHECKING:
    import pandas as pd

_SOLVED = (Status.SUCCESS, Status.OUTPUT_NOT_FINITE, Status.DERIVATIVE_NOT_FINITE)
"""An output that is undefined at some time leaves the others usable."""


class Bands(Result):
    """Predicted outputs, with a band for the true values and a wider one for new measurements."""

    level: float
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    _table: dict[str, np.ndarray]
    _measured: dict[str, np.ndarray]
    """The data of those of the fit's experiments that are predicted unchanged."""

    def to_frame(self) -> "pd.DataFrame":
        """One row for each experiment, output and time.

        `lower` and `upper` are the confidence band of `predicted`. `prediction_lower` and
        `prediction_upper` add the noise, and are NaN for an output that was never measured.
        """
        import pandas as pd

        return pd.DataFrame(self._table)


def predict(
    fit: Fit,
    times: Any = None,
    *,
    experiments: Any = None,
    conditions: Mapping[Any, Any] | None = None,
    level: float = 0.95,
    bootstrap: Bootstrap | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Bands:
    """Predict the model's outputs, with confidence and prediction bands.

    Args:
        fit: The result of `fit`.
        times: By default, a fine grid over each experiment's data.
        experiments: The label of one of the fit's experiments, or a list. By default, all.
        conditions: New conditions to predict instead, such as `{"dose": 5.0}`, or a dict of those
            by label. They start from the experiment of that label, or else the first chosen.
        level: The confidence level.
        bootstrap: A bootstrap of this fit, whose samples then replace the delta method.
        executor, progress: As for `fit`. They serve the solves for a bootstrap's samples.

    Raises:
        SolveError: If the fitted model cannot be solved under these conditions.
    """
    live, level = live_parts(fit), require_level(level)
    samples = None if bootstrap is None else _samples(fit, bootstrap)
    scenarios = choose_scenarios(live.objective, experiments, conditions)
    grid = build_grid(live.objective, scenarios, times)
    linear = Linearisation.of(live.fitted, fit._search_point)
    levels = np.array(list(fit.noise_levels.values()))
    found = evaluate(grid.problem.packed, fit._values, levels=levels)
    unsolved = np.where(np.isin(found.outcome.status, _SOLVED), 0, found.outcome.status)
    grid.problem.require_solved(found.outcome._replace(status=unsolved))

    mean = np.asarray(found.signals)[..., 0][grid.problem.cells]
    with np.errstate(invalid="ignore"):
        errors = linear.spread.standard_errors(_gradients(grid.problem, found))
    band, failed = _delta(linear, grid, mean, errors, level), 0
    if samples is not None:
        curves = _curves(grid.problem, samples, Batch(executor, None, progress, "predict"))
        failed, determined = len(samples) - len(curves), ~np.isinf(errors)
        band = np.where(determined, percentiles(curves, level), band)
        errors = np.where(determined, curves.std(axis=0, ddof=1), errors)
    in_process = isinstance(live.method, OneStep)
    wide = band * np.nan if in_process else _with_noise(grid, found, linear, band, level)
    table = _labels(grid.problem) | {"predicted": mean, "standard_error": errors}
    table |= dict(zip(("lower", "upper", "prediction_lower", "prediction_upper"), (*band, *wide)))
    shown = np.isin(fit._residuals["experiment"], [s.label for s in scenarios if not s.changes])
    return Bands(
        level=level,
        warnings=(
            *(borrowing_warnings(live.objective, scenarios) if experiments is None else ()),
            *_warnings(fit, table, samples is None, failed, in_process),
        ),
        settings={
            "model": fit.settings["model"],
            "method": "delta method" if samples is None else "bootstrap",
            "time_name": fit.settings["time_name"],
        },
        _table=table,
        _measured={
            name: fit._residuals[name][shown]
            for name in ("experiment", "output", "time", "observed")
        },
    )


def _samples(fit: Fit, bootstrap: Any) -> np.ndarray:
    if not isinstance(bootstrap, Bootstrap):
        raise InputError(f"bootstrap must be the result of `jx.bootstrap(fit)`; got {bootstrap!r}.")
    if not fit.estimates.items() <= bootstrap.estimates.items():
        raise InputError("This bootstrap is of another fit. Make one with `jx.bootstrap(fit)`.")
    samples = bootstrap._samples[:, : len(fit.estimates)]
    return samples[~np.isnan(samples).any(axis=1)]


def _gradients(problem: Objective, found: Evaluation) -> np.ndarray:
    """Of each predicted value, by all the unknowns."""
    local = np.asarray(found.jacobian)[problem.cells][:, 0]
    unknowns = np.asarray(problem.packed.experiments.unknowns)[problem.cells[0]]
    gradients = np.zeros((len(local), len(problem.parameters) + 1))
    np.put_along_axis(gradients, unknowns, local, axis=1)  # Padding goes to the spare column.
    return gradients[:, :-1]


def _delta(
    linear: Linearisation, grid: Grid, mean: np.ndarray, errors: np.ndarray, level: float
) -> np.ndarray:
    measured = grid.problem.measurements
    freedom = linear.degrees_of_freedom if linear.estimated_variance else math.inf
    reach = errors * quantile(level, freedom)
    band = delta_band(None, mean, reach)
    for kind, distribution in enumerate(measured.distributions):
        own = (measured.kind == kind) & (grid.like >= 0)
        band[:, own] = delta_band(distribution, mean[own], reach[own])
    return band


def _curves(problem: Objective, samples: np.ndarray, batch: Batch) -> np.ndarray:
    """The predicted values of each sample for which the model could be solved."""
    found = run_explicit_first(
        lambda packed: Apply(_predict_at, packed),
        problem.packed,
        samples,
        batch,
        lambda found: found.outcome.status,
    )
    solved = np.isin(found.outcome.status, _SOLVED).all(axis=1)
    if solved.sum() < 2:
        raise SolveError("The model could not be solved here for the samples of the bootstrap.")
    return found.signals[solved][..., 0][:, *problem.cells]


def _predict_at(packed: PackedProblem, values: Any) -> Prediction:
    return packed.predict(values)


def _with_noise(
    grid: Grid, found: Evaluation, linear: Linearisation, band: np.ndarray, level: float
) -> np.ndarray:
    measured, cells = grid.problem.measurements, grid.problem.cells
    mean, scale = np.asarray(found.signals)[..., 0][cells], np.asarray(found.scales)[cells]
    groups, wide = linear.estimated[grid.like], np.full(band.shape, np.nan)
    for kind, group in set(zip(measured.kind.tolist(), groups.tolist())):
        own = (measured.kind == kind) & (groups == group) & (grid.like >= 0)
        distribution, freedom, factor = measured.distributions[kind], math.inf, 1.0
        if group >= 0:
            linear.require_freedom()
            share = linear.degrees_of_freedom / linear.estimated.size
            freedom = share * np.sum(linear.estimated == group)
            factor = share ** (-1 / getattr(distribution, "power", 2))
        arguments = mean[own], band[:, own], factor * scale[own], level, freedom
        wide[:, own] = prediction_band(distribution, *arguments)
    return wide


def _labels(problem: Objective) -> dict[str, np.ndarray]:
    measured = problem.measurements
    labels = np.array([experiment.label for experiment in problem.experiments], dtype=object)
    outputs = np.array(calls.output_names(problem.packed.layout), dtype=object)
    return {
        "experiment": labels[measured.experiment],
        "output": outputs[measured.output],
        "time": measured.time,
    }


def _warnings(
    fit: Fit, table: Mapping[str, np.ndarray], delta: bool, failed: int, in_process: bool
) -> Iterator[str]:
    def outputs(rows: np.ndarray) -> list[str]:
        return list(dict.fromkeys(table["output"][rows].tolist()))

    if not fit.success:
        yield "The fit did not converge, so these bands may mean little."
    if unlimited := outputs(np.isinf(table["standard_error"])):
        yield f"{listing(unlimited)} depends on what is not identifiable, so it has no finite band."
    if undefined := outputs(np.isnan(table["predicted"] + table["standard_error"])):
        yield f"{listing(undefined)} or its error is undefined at some times, and NaN there."
    if delta and fit.at_bounds:
        yield (
            f"The bands hold {listing(fit.at_bounds)} fixed at a bound, so they may be too narrow. "
            "Pass `bootstrap=jx.bootstrap(fit)` to let it vary."
        )
    if failed:
        yield f"The model could not be solved for {failed:,} bootstrap samples, which are left out."
    if in_process:
        yield (
            "A one-step fit puts the noise in the process. The band is for the path without noise, "
            "and there is no prediction band."
        )
