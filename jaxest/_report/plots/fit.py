"""Plots of a fit: the model against the data, the residuals, and the starts."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._errors import InputError, SolveError, unknown_name
from ..._fit.many import Fits
from ..._fit.result import Fit, context_of, has_context, predictors_of
from ..._result import draw
from ..._simulate.simulate import simulate
from .style import GREY, Names, colour, histogram, legend, line, named_panels, panels, plain, points

_CURVE_POINTS = 400
_LONGEST_LEGEND = 12


@draw.register(Fit)
def _draw_fit(fit: Fit, kind: str = "fit") -> Figure:
    kinds = {"fit": _model_and_data, "residuals": _residuals, "waterfall": _waterfall}
    if kind not in kinds:
        raise unknown_name("kind of plot", kind, kinds)
    return kinds[kind](fit)


@draw.register(Fits)
def _draw_fits(fits: Fits, parameters: Names = None) -> Figure:
    estimates = fits.estimates[fits.outcomes["success"].to_numpy()]
    figure, axes = named_panels("parameter", parameters, estimates.columns)
    for name, panel in axes.items():
        histogram(panel, estimates[name])
        panel.set(xlabel=plain(name), ylabel="data sets")
    return figure


def _model_and_data(fit: Fit) -> Figure:
    if predictors_of(fit):
        return _against_each_predictor(fit)
    table = fit.residuals
    outputs, labels = list(table["output"].unique()), list(table["experiment"].unique())
    figure, axes = panels(len(outputs))
    infinity = _place_of_steady_state(table)
    for index, label in enumerate(labels):
        own = table.loc[table["experiment"] == label].sort_values("time")
        curves = _curves(fit, label, own)
        model_label, data_label = ("model", "data") if len(labels) == 1 else (None, plain(label))
        for output, rows in own.groupby("output"):
            panel, is_steady = axes[outputs.index(output)], np.isinf(rows["time"])
            timed, steady = rows.loc[~is_steady], rows.loc[is_steady, "predicted"]
            times, values = curves.get(output, (timed["time"], timed["predicted"]))
            marker = "_" if len(times) == 1 else ""
            panel.plot(times, values, **line(index, model_label, marker))
            panel.plot([infinity] * len(steady), steady, "_", color=colour(index), ms=14)
            _measured(panel, rows.replace({"time": {np.inf: infinity}}), index, data_label)
    for panel, output in zip(axes, outputs):
        panel.set(xlabel=plain(fit.settings["time_name"]), ylabel=plain(output))
        _label_steady_state(panel, table)
    legend(figure, most=_LONGEST_LEGEND)
    return figure


def _against_each_predictor(fit: Fit) -> Figure:
    """With several predictors there is no one curve, so each row's prediction is marked."""
    table = fit.residuals
    outputs, labels = list(table["output"].unique()), list(table["experiment"].unique())
    names = {"time": fit.settings["time_name"]} | {name: name for name in predictors_of(fit)}
    figure, axes = panels(len(outputs) * len(names))
    for panel, (output, column) in zip(axes, itertools.product(outputs, names)):
        for index, label in enumerate(labels):
            rows = table.loc[(table["output"] == output) & (table["experiment"] == label)]
            _measured(panel, rows.assign(time=rows[column]), index, plain(label or "data"))
            panel.plot(rows[column], rows["predicted"], "_", color=GREY, ms=9, label="model")
        panel.set(xlabel=plain(names[column]), ylabel=plain(output))
    legend(figure, most=_LONGEST_LEGEND)
    return figure


def _place_of_steady_state(table: pd.DataFrame) -> float:
    """Where on the time axis to draw what is measured at infinity."""
    finite = table.loc[np.isfinite(table["time"]), "time"]
    return finite.max() + 0.2 * (np.ptp(finite) or 1) if len(finite) else 0.0


def _label_steady_state(panel: Axes, table: pd.DataFrame) -> None:
    if np.isinf(table["time"]).any():
        last = table.loc[np.isfinite(table["time"]), "time"].max()
        ticks = [t for t in panel.get_xticks() if panel.get_xlim()[0] <= t <= last]
        panel.set_xticks([*ticks, _place_of_steady_state(table)], [*map("{:g}".format, ticks), "∞"])


def _measured(panel: Axes, rows: pd.DataFrame, index: int, label: str) -> None:
    """Censored values are hollow arrowheads that point to where the true value lies."""
    exact = rows.loc[rows["censored"] == 0]
    panel.plot(exact["time"], exact["observed"], ms=4.5, **points(index, label))
    for side, arrow, name in ((-1, "v", "below this limit"), (1, "^", "above this limit")):
        if len(limits := rows.loc[rows["censored"] == side]):
            places = limits["time"], limits["observed"]
            panel.plot(*places, arrow, color=colour(index), ms=4.5, mfc="none", label=name)


def _curves(fit: Fit, label: str, rows: pd.DataFrame) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Smooth curves, for the outputs whose predictions a plain simulation reproduces.

    Increments, one-step predictions and chaotic trajectories are not among them.
    """
    rows = rows.loc[np.isfinite(rows["time"])]
    objective = context_of(fit).objective if has_context(fit) else None
    if objective is None or objective.dynamics.is_discrete or rows.empty:
        return {}
    measured, t0 = rows["time"].to_numpy(), objective.experiments[objective.labels.index(label)].t0
    first = t0 if objective.dynamics.has_states else measured.min()
    # Of one length for every experiment, so that they share a compiled program.
    checks = np.resize(measured, max(np.bincount(objective.measurements.experiment)))
    times = np.concatenate([checks, np.linspace(first, measured.max(), _CURVE_POINTS)])
    solver = objective.settings.solver if objective.dynamics.is_integrated else None
    try:
        solved = simulate(
            fit.models[label], times, t0=t0, solver=solver, atol=objective.settings.atol
        )
    except (InputError, SolveError):
        return {}
    curves = {}
    for output, values in zip(solved.output_names, np.asarray(solved.outputs).T):
        own = (rows["output"] == output).to_numpy()
        predicted = rows["predicted"].to_numpy()[own]
        tolerance = 1e-2 * np.abs(predicted).max(initial=0)  # Too little to see in a plot.
        if own.any() and np.allclose(values[: own.size][own], predicted, rtol=0, atol=tolerance):
            curves[output] = times[checks.size :], values[checks.size :]
    return curves


def _residuals(fit: Fit) -> Figure:
    exact = fit.residuals.query("censored == 0")
    table = exact.replace({"time": {np.inf: _place_of_steady_state(exact)}})
    labels = {"time": fit.settings["time_name"], "predicted": "prediction"}
    labels |= {name: name for name in predictors_of(fit)}
    figure, axes = panels(len(labels))
    for panel, (column, label) in zip(axes, labels.items()):
        panel.axhline(0, color=GREY, linewidth=0.8)
        for index, (output, rows) in enumerate(table.groupby("output", sort=False)):
            places = rows[column], rows["standardised"]
            panel.plot(*places, ms=4.5, **points(index, plain(output)))
        panel.set(xlabel=plain(label), ylabel="standardised residual")
    _label_steady_state(axes[0], exact)
    legend(figure, most=_LONGEST_LEGEND)
    return figure


def _waterfall(fit: Fit) -> Figure:
    starts = fit.starts
    column = "objective" if "objective" in starts else "nll"
    ranked = starts.dropna(subset=[column]).sort_values(column)
    excess = (ranked[column] - ranked[column].min()).to_numpy()
    converged = (ranked["status"] == "converged").to_numpy()
    best = ranked["best"].to_numpy()
    figure, (panel,) = panels()
    groups = {
        "best value": best,
        "other optimum": ~best & converged,
        "did not converge": ~best & ~converged,
    }
    for index, (name, chosen) in enumerate(groups.items()):
        if chosen.any():
            ranks, label = np.flatnonzero(chosen) + 1, f"{name} ({chosen.sum():,})"
            panel.plot(ranks, excess[chosen], ms=4, **points(index, label))
    panel.set_yscale("symlog", linthresh=1)
    panel.set_ylim(-0.1, max(2 * excess.max(), 1))
    missing = len(starts) - len(ranked)
    failed = f" ({missing:,} more had no value)" if missing else ""
    measure = "negative log-likelihood" if column == "nll" else "objective"
    panel.set(xlabel=f"starts, from best to worst{failed}", ylabel=f"{measure} above the best")
    panel.legend(frameon=False)
    return figure
