"""The plot of a simulation: a panel for each output."""

import numpy as np
from matplotlib.figure import Figure

from ..._keywords import renamed
from ..._result import draw
from ..._simulate.results import Simulation, require_single
from .style import GREY, Names, colour, named_panels, plain

_MOST_MARKED = 30


@draw.register(Simulation)
@renamed(names="outputs")
def plot_simulation(result: Simulation, outputs: Names = None) -> Figure:
    require_single(result.times)
    known = result.output_names + (() if outputs is None else result.state_names)
    figure, axes = named_panels("output or state", outputs, known)
    order = np.argsort(result.times)
    times = np.asarray(result.times)[order]
    finite = np.isfinite(times)
    marker = "o" if finite.sum() <= _MOST_MARKED else None
    for index, (name, panel) in enumerate(axes.items()):
        values = np.asarray(result[name])[order]
        panel.plot(times[finite], values[finite], color=colour(index), marker=marker, markersize=4)
        panel.set(xlabel="time", ylabel=plain(name))
        if not finite.all():
            panel.axhline(values[-1], color=GREY, linestyle="--", label="steady state")
            panel.legend(frameon=False)
    return figure
