"""The plot of `solve_all`: where each root lies between its parameters' bounds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._homotopy.result import Solutions
from ..._result import draw
from .style import GREY, colour, legend, panels, plain, points

_MOST_LABELLED = 7


@draw.register(Solutions)
def plot_solutions(result: Solutions) -> Figure:
    names = list(result.bounds)
    figure, axes = panels(len(names), columns=1, size=(7.0, 0.62 + 0.7 / len(names)))
    for name, panel in zip(names, axes):
        _draw_parameter(panel, result, name)
    axes[-1].set_xlabel("value")
    count = len(result.solutions)
    figure.suptitle(f"{count or 'No'} solution{'s' * (count > 1)} within the bounds")
    legend(figure, "outside right center", columns=1)
    return figure


def _draw_parameter(panel: Axes, result: Solutions, name: str) -> None:
    lower, upper = result.bounds[name]
    if np.isfinite([lower, upper]).all():
        panel.plot([lower, upper], [0, 0], "|-", color=GREY, markersize=14, lw=1, label="bounds")
        if lower > 0 and upper > 100 * lower:
            panel.set_xscale("log")
    if result.rejected:
        values = [root[name] for root in result.rejected]
        panel.plot(values, np.zeros(len(values)), "x", color=GREY, label="ruled out by other data")
    # Solutions often share a value, so each has a height of its own.
    heights = np.linspace(0.9, -0.9, len(result.solutions) + 2)[1:-1]
    values = [solution[name] for solution in result.solutions]
    if len(values) > _MOST_LABELLED:
        panel.plot(values, heights, ".", color=colour(0), label="solutions")
    else:
        for index, point in enumerate(zip(values, heights)):
            panel.plot(*point, **points(index, f"solution {index}"))
    panel.set(ylim=(-1, 1), yticks=[])
    panel.set_ylabel(plain(name), rotation=0, ha="right", va="center")
    panel.spines["left"].set_visible(False)
