"""Plots of a fit: the model against the data, the residuals, and the starts."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import InputError, SolveError, unknown_name
from ..._fit.many import Fits
from ..._fit.result import Fit
from ..._model.base import Map
from ..._problem.problem import objective_of
from ..._result import draw
from ..._simulate.simulate import simulate
from .style import GREY, colour, dashes, marker, panels, plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_POINTS = 400
_LONGEST_LEGEND = 12


@draw.register(Fit)
def _draw_fit(fit: Fit, kind: str = "fit") -> "Figure":
    kinds = {"fit": _model_and_data, "residuals": _residuals, "waterfall": _waterfall}
    if kind not in kinds:
        raise unknown_name("kind of plot", kind, kinds)
    return kinds[kind](fit)


@draw.register(Fits)
def _draw_fits(fits: Fits) -> "Figure":
    estimates = fits.estimates[fits.outcomes["success"].to_numpy()]
    figure, axes = panels(len(estimates.columns))
    for panel, name in zip(axes, estimates.columns):
        panel.hist(estimates[name], bins="sturges", color=colour(0))
        panel.set(xlabel=plain(name), ylabel="data sets")
    return figure


def _model_and_data(fit: Fit) -> "Figure":
    table = fit.residuals
    outputs, labels = list(table["output"].unique()), list(table["experiment"].unique())
    figure, axes = panels(len(outputs))
    rest = _place_of_steady_state(table["time"])
    for index, label in enumerate(labels):
        own: Any = table[table["experiment"] == label].sort_values("time")
        curves = _curves(fit, label, own)
        for panel, output in zip(axes, outputs):
            rows = own[own["output"] == output]
            if len(rows):
                timed, steady = (rows[np.isinf(rows["time"]) == flag] for flag in (False, True))
                times, values = curves.get(output, (timed["time"], timed["predicted"]))
                name = "model" if len(labels) == 1 else None
                style: dict[str, Any] = {"color": colour(index), "linestyle": dashes(index)}
                panel.plot(
                    times, values, marker="_" if len(times) == 1 else "", label=name, **style
                )
                panel.plot(
                    [rest] * len(steady), steady["predicted"], "_", color=colour(index), ms=14
                )
                rows = rows.replace({"time": {np.inf: rest}})
                _measured(panel, rows, index, "data" if len(labels) == 1 else plain(label))
    for panel, output in zip(axes, outputs):
        panel.set(xlabel=plain(fit.settings["time_name"]), ylabel=plain(output))
        _label_steady_state(panel, table["time"])
    _legend(figure, axes)
    return figure


def _place_of_steady_state(times: Any) -> float:
    """Where on the time axis to draw what is measured at infinity."""
    finite = times[np.isfinite(times)]
    return finite.max() + 0.2 * (np.ptp(finite) or 1) if len(finite) else 0.0


def _label_steady_state(panel: "Axes", times: Any) -> None:
    if np.isinf(times).any():
        finite = times[np.isfinite(times)]
        ticks = [t for t in panel.get_xticks() if panel.get_xlim()[0] <= t <= finite.max()]
        panel.set_xticks([*ticks, _place_of_steady_state(times)], [*map("{:g}".format, ticks), "∞"])


def _measured(panel: "Axes", rows: Any, index: int, label: str) -> None:
    """Censored values are hollow arrowheads that point to where the true value lies."""
    exact = rows[rows["censored"] == 0]
    style: dict[str, Any] = {"color": colour(index), "linestyle": "", "markersize": 4.5}
    panel.plot(exact["time"], exact["observed"], marker=marker(index), label=label, **style)
    for side, arrow, name in ((-1, "v", "below this limit"), (1, "^", "above this limit")):
        if len(limits := rows[rows["censored"] == side]):
            panel.plot(
                limits["time"], limits["observed"], marker=arrow, mfc="none", label=name, **style
            )


def _curves(fit: Fit, label: str, rows: "pd.DataFrame") -> dict[str, tuple[Any, Any]]:
    """Smooth curves, for the outputs whose predictions a plain simulation reproduces.

    Increments, one-step predictions and chaotic trajectories are not among them.
    """
    rows = rows.loc[np.isfinite(rows["time"])]
    if fit._live is None or isinstance(fit.model, Map) or rows.empty:
        return {}
    parts, measured = objective_of(fit.problem), rows["time"].to_numpy()
    t0 = next(experiment.t0 for experiment in parts.experiments if experiment.label == label)
    first = t0 if hasattr(fit.model, "states") else measured.min()
    # Of one length for every experiment, so that they share a compiled program.
    checks = np.resize(measured, max(np.bincount(parts.measurements.experiment)))
    times = np.concatenate([checks, np.linspace(first, measured.max(), _CURVE_POINTS)])
    settings = parts.settings
    try:
        solved = simulate(
            fit.models[label], times, t0=t0, solver=settings.solver, atol=settings.atol
        )
    except (InputError, SolveError):
        return {}
    curves = {}
    for output, values in zip(solved.output_names, np.asarray(solved.outputs).T):
        own = (rows["output"] == output).to_numpy()
        predicted = rows["predicted"].to_numpy()[own]
        tolerance = 1e-2 * np.abs(predicted).max(initial=0)
        if own.any() and np.allclose(values[: own.size][own], predicted, rtol=0, atol=tolerance):
            curves[output] = times[checks.size :], values[checks.size :]
    return curves


def _residuals(fit: Fit) -> "Figure":
    table: Any = fit.residuals.query("censored == 0")
    times = table["time"]
    table = table.replace({"time": {np.inf: _place_of_steady_state(times)}})
    figure, axes = panels(2)
    for panel, column, label in zip(
        axes, ("time", "predicted"), (fit.settings["time_name"], "prediction")
    ):
        panel.axhline(0, color=GREY, linewidth=0.8)
        for index, (output, rows) in enumerate(table.groupby("output", sort=False)):
            style = {"color": colour(index), "markersize": 4.5, "label": plain(output)}
            panel.plot(rows[column], rows["standardised"], marker(index), **style)
        panel.set(xlabel=plain(label), ylabel="standardised residual")
    _label_steady_state(axes[0], times)
    _legend(figure, axes)
    return figure


def _waterfall(fit: Fit) -> "Figure":
    starts = fit.starts
    column = "objective" if "objective" in starts else "nll"
    ranked: Any = starts.dropna(subset=[column]).sort_values(column)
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
            style = {"color": colour(index), "markersize": 4, "label": f"{name} ({chosen.sum():,})"}
            panel.plot(np.flatnonzero(chosen) + 1, excess[chosen], marker(index), **style)
    panel.set_yscale("symlog", linthresh=1)
    panel.set_ylim(-0.1, max(2 * excess.max(), 1))
    failed = (
        f" ({len(starts) - len(ranked):,} more had no value)" if len(ranked) < len(starts) else ""
    )
    measure = "negative log-likelihood" if column == "nll" else "objective"
    panel.set(xlabel=f"starts, from best to worst{failed}", ylabel=f"{measure} above the best")
    panel.legend(frameon=False)
    return figure


def _legend(figure: "Figure", axes: "list[Axes]") -> None:
    entries = {label: handle for p in axes for handle, label in zip(*p.get_legend_handles_labels())}
    if len(entries) <= _LONGEST_LEGEND:
        place = "outside upper center"
        figure.legend(
            entries.values(), entries, loc=place, ncols=min(len(entries), 4), frameon=False
        )
