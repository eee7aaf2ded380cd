"""The cross-validation surface, and an interaction matrix."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._analysis.validation.result import CrossValidation, Interactions
from ..._result import draw
from .style import GREY, colour, panels, plain

_SCORE = "held-out negative log-likelihood per value"
_MOST_LABELLED = 10


@draw.register(CrossValidation)
def draw_scores(result: CrossValidation) -> Figure:
    """The score over up to two weights, with any others at their best; or else the predictions."""
    figure, (panel,) = panels()
    names = [name for name, values in result.weights.items() if values.size > 1][:2]
    best = {
        name: int(np.searchsorted(own, result.best[name])) for name, own in result.weights.items()
    }
    cut = tuple(slice(None) if name in names else index for name, index in best.items())
    scores = np.ma.masked_invalid(result.scores[cut])
    if not names:
        _draw_predictions(panel, result)
    elif len(names) == 1:
        errors = np.ma.masked_invalid(result.standard_errors[cut]).filled(0)
        positions = np.arange(scores.size)
        panel.errorbar(positions, scores.filled(np.nan), errors, fmt="o-", color=colour(0))
        panel.set_ylabel(_SCORE)
    else:
        panel.set_facecolor("#dddddd")
        image = panel.imshow(scores.T, origin="lower", aspect="auto", cmap="viridis_r")
        figure.colorbar(image, ax=panel, label=_SCORE)
    for name, axis in zip(names, (panel.xaxis, panel.yaxis)):
        values = result.weights[name]
        ticks = np.arange(0, values.size, math.ceil(values.size / _MOST_LABELLED))
        axis.set_ticks(ticks, [f"{value:.3g}" for value in values[ticks]])
        axis.set_label_text(f"{name} weight")
    if names:
        place = (*(best[name] for name in names), result.score)[:2]
        panel.plot(*place, "*", color=colour(1), markersize=15, label="best", zorder=3)
        failed = "Blank: some fold failed" if np.ma.is_masked(scores) else None
        panel.legend(title=failed)
    return figure


def _draw_predictions(panel: Axes, result: CrossValidation) -> None:
    observed, predicted = result.held_out[["observed", "predicted"]].to_numpy().T
    panel.plot(observed, predicted, "o", color=colour(0), markersize=4)
    ends = [observed.min(), observed.max()]
    panel.plot(ends, ends, color=GREY, linewidth=1)
    if ends[1] > 100 * ends[0] > 0:
        panel.set(xscale="log", yscale="log")
    panel.set(xlabel="held-out value", ylabel="its prediction")


@draw.register(Interactions)
def draw_matrix(result: Interactions) -> Figure:
    matrix = np.ma.masked_array(np.atleast_2d(result.matrix), ~np.atleast_2d(result.pattern))
    room = 0.07 * max(map(len, result.rows))
    figure, (panel,) = panels(size=(6 + room, 4.6 + room / 2))
    largest = float(np.max(np.abs(result.matrix))) or 1.0
    image = panel.imshow(matrix, cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto")
    figure.colorbar(image, ax=panel, label=f"{plain(result.name)} (blank: zero)")
    angle, anchor = (40, "right") if max(map(len, result.columns)) > 4 else (0, "center")
    columns = [plain(name) for name in result.columns]
    panel.set_xticks(range(len(columns)), columns, rotation=angle, ha=anchor)
    panel.set_yticks(range(len(result.rows)), map(plain, result.rows))
    square = result.rows == result.columns
    panel.set(xlabel="effect of" if square else "column", ylabel="on" if square else "row")
    if max(matrix.shape) <= _MOST_LABELLED:
        for row, column in np.argwhere(~np.ma.getmaskarray(matrix)):
            value = matrix[row, column]
            ink = "white" if abs(value) > 0.6 * largest else "black"
            panel.text(column, row, f"{value:.2g}", ha="center", va="center", color=ink, size=9)
    return figure
