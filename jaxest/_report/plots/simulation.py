"""The plot of a simulation: a panel for each output."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..._errors import InputError
from ..._result import draw
from ..._simulate.results import Simulation, require_single
from .style import GREY, colour, panels, plain

_MOST_MARKED = 30


@draw.register(Simulation)
def plot_simulation(result: Simulation, names: str | Sequence[str] | None = None) -> Figure:
    """Draw the outputs, or the outputs and states that `names` lists."""
    require_single(result.times)
    names = [names] if isinstance(names, str) else result.output_names if names is None else names
    if not names:
        raise InputError("Name at least one output or state to plot.")
    order = np.argsort(result.times)
    times, columns = np.asarray(result.times)[order], [np.asarray(result[n])[order] for n in names]
    finite = np.isfinite(times)
    marker = "o" if finite.sum() <= _MOST_MARKED else None
    figure, axes = panels(len(names))
    for index, (panel, name, values) in enumerate(zip(axes, names, columns)):
        panel.plot(times[finite], values[finite], color=colour(index), marker=marker, markersize=4)
        panel.set(xlabel="time", ylabel=plain(name))
        if not finite.all():
            panel.axhline(values[-1], color=GREY, linestyle="--", label="steady state")
            panel.legend(frameon=False)
    return figure
