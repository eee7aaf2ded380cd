"""Splines against the solution and the data."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._errors import unknown_name
from ..._fit.shooting.result import ShootingDetails, measured_in
from ..._result import draw
from .style import GREY, LineStyle, colour, legend, panels, plain

_STYLES: dict[str, LineStyle] = {
    "solution": {"color": colour(0), "linewidth": 2, "label": "fitted solution"},
    "spline": {"color": colour(1), "linewidth": 1.2, "linestyle": "--", "label": "spline"},
    "spline_solution": {
        "color": GREY,
        "linewidth": 1,
        "linestyle": ":",
        "label": "solution at the spline's estimates",
    },
}


@draw.register(ShootingDetails)
def draw_details(details: ShootingDetails, *, experiment: str | None = None) -> Figure:
    """A panel for each state, and for each output that is not one. By default, the first experiment."""
    label = details.experiments[0] if experiment is None else str(experiment)
    if label not in details.experiments:
        raise unknown_name("experiment", label, details.experiments)
    index = details.experiments.index(label)
    measured = measured_in(details, index)
    outputs = list(dict.fromkeys(measured["output"][measured["state"] < 0]))
    long = details.times.shape[1] > 600  # Such a series needs the figure's whole width.
    count = len(details.states) + len(outputs)
    figure, axes = panels(count, columns=1, size=(10, 2.2)) if long else panels(count)
    for state, name in enumerate(details.states):
        _draw_state(axes[state], details, index, state)
        _draw_data(axes[state], measured, measured["state"] == state, name)
    for panel, name in zip(axes[len(details.states) :], outputs):
        rows = np.flatnonzero(measured["output"] == name)
        rows = rows[np.argsort(measured["time"][rows])]
        for curve in ("solution", "spline")[: 1 + (details.splines is not None)]:
            panel.plot(measured["time"][rows], measured[curve][rows], **_STYLES[curve])
        _draw_data(panel, measured, rows, name)
    for panel in axes:
        panel.set_xlabel(plain(details.time_name))
    legend(figure, "outside lower center", columns=2 if figure.get_figwidth() < 8 else 4)
    if len(details.experiments) > 1:
        figure.suptitle(f"Experiment {plain(label)}")
    return figure


def _draw_state(panel: Axes, details: ShootingDetails, experiment: int, state: int) -> None:
    times = details.times[experiment]
    panel.plot(times, details.solution[experiment, :, state], **_STYLES["solution"])
    if details.splines is None or details.spline_solution is None:
        return
    panel.plot(times, details.splines[experiment, :, state], **_STYLES["spline"])
    if details.finished_by != "splines":
        # It may run away, so it has no say in the limits.
        curve = details.spline_solution[experiment, :, state]
        limits = panel.dataLim.frozen()
        panel.plot(times, curve, **_STYLES["spline_solution"])
        panel.dataLim.set(limits)


def _draw_data(panel: Axes, measured: dict[str, np.ndarray], rows: np.ndarray, name: str) -> None:
    times, values = measured["time"][rows], measured["observed"][rows]
    if times.size:
        size = 4 if times.size < 100 else 2
        panel.plot(times, values, "o", color="black", markersize=size, label="data")
    panel.set_ylabel(textwrap.fill(plain(name if times.size else f"{name} (not measured)"), 26))
