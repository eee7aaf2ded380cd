"""The plots of traditional and generalized sensitivities: a panel for each parameter."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._analysis.information.gsf import GeneralizedSensitivities
from ..._errors import unknown_name
from ..._result import draw
from ..._simulate.results import Sensitivities, SensitivityKind, of_kind, require_single
from .style import GREY, Names, legend, line, named_panels, plain

_LABELS = {
    "plain": "∂y/∂p",
    "scaled": "p ∂y/∂p",
    "relative": "(p / y) ∂y/∂p",
    "cumulative": "Σ ∫ |∂y/∂p| dt",
}


@draw.register(Sensitivities)
def _traditional(
    sens: Sensitivities, kind: SensitivityKind = "plain", *, parameters: Names = None
) -> Figure:
    values = of_kind(sens, kind)
    names = sens.outputs
    if kind == "cumulative":
        values, names = values[:, None], ["all outputs"]
    figure, shown = _by_parameter(sens.parameters, parameters, _LABELS[kind])
    for index, panel in shown:
        _lines(panel, sens.times, values[..., index], names)
    legend(figure, columns=6)
    return figure


@draw.register(GeneralizedSensitivities)
def _generalized(
    gsf: GeneralizedSensitivities, by: str = "output", *, parameters: Names = None
) -> Figure:
    require_single(gsf.times)
    parts = {
        "output": (gsf.by_output, gsf.outputs),
        "experiment": (gsf.by_experiment, gsf.experiments),
    }
    if by not in parts:
        raise unknown_name("way to split the functions", by, parts)
    (shares, names), windows, order = parts[by], gsf.windows(), np.argsort(gsf.times)
    figure, shown = _by_parameter(gsf.parameters, parameters, "generalized sensitivity")
    for index, panel in shown:
        own = windows[windows["parameter"] == gsf.parameters[index]]
        if own.empty:
            panel.text(0.5, 0.5, "not determined", ha="center", transform=panel.transAxes)
            continue
        for start, end in zip(own["start"], own["end"]):
            if np.isfinite(end):
                panel.axvspan(start, end, color=GREY, alpha=0.15, label="80% of the movement")
        total = np.asarray(gsf.values)[order, index]
        panel.plot(np.asarray(gsf.times)[order], total, color="black", lw=2.4, label="total")
        if len(names) > 1:
            _lines(panel, gsf.times, np.asarray(shares)[..., index], names)
    legend(figure, columns=6)
    return figure


def _by_parameter(
    names: Sequence[str], wanted: Names, label: str
) -> tuple[Figure, list[tuple[int, Axes]]]:
    figure, axes = named_panels("parameter", wanted or None, names, size=(3.6, 2.6))
    for name, panel in axes.items():
        panel.set(title=plain(name), xlabel="time", ylabel=label)
        panel.axhline(0, color=GREY, lw=0.6)
    return figure, [(names.index(name), panel) for name, panel in axes.items()]


def _lines(
    panel: Axes, times: Array | np.ndarray, columns: np.ndarray, names: Sequence[str]
) -> None:
    order = np.argsort(times)
    marker = "." if order.size < 20 else ""
    for index, (name, column) in enumerate(zip(names, columns[order].T)):
        panel.plot(np.asarray(times)[order], column, **line(index, plain(name), marker))
