"""The plots of a design and of a recovery study."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.design.result import Design
from ..._analysis.recovery.verb import Recovery
from ..._result import draw
from .fisher import relative_errors
from .style import GREY, Names, colour, histogram, legend, line, named_panels, panels, plain


@draw.register(Design)
def _design(design: Design) -> Figure:
    figure, (course, errors) = panels(2, size=(5.4, 3.9))
    times, counts = np.unique(design.times, return_counts=True)
    for index, (name, curve) in enumerate(zip(design.plotted_labels, design.plotted_outputs.T)):
        course.plot(design.plotted_times, curve, **line(index, plain(name)))
        course.plot(times, np.interp(times, design.plotted_times, curve), "o", color=colour(index))
    in_height = course.get_xaxis_transform()  # A time, and a share of the panel's height.
    for time, count in zip(times, counts):
        course.axvline(time, color=GREY, lw=0.6, zorder=0)
        if count > 1:
            course.annotate(f"×{count}", (time, 1), xycoords=in_height, ha="center", va="bottom")
    if (existing := design.existing_times).size:
        floor = np.full(existing.size, 0.02)
        course.plot(existing, floor, "k|", label="existing times", transform=in_height)
    course.set(xlabel="time", ylabel="output")
    course.legend()
    relative_errors(errors, {"designed": design.fisher, "evenly spaced": design.even_fisher})
    return figure


@draw.register(Recovery)
def _recovery(study: Recovery, parameters: Names = None) -> Figure:
    estimates = study.estimates[study.outcomes["success"].to_numpy()]
    figure, axes = named_panels("parameter", parameters, study.truth, size=(3.4, 2.5))
    for name, panel in axes.items():
        truth, error = study.truth[name], study.predicted_errors[name]
        edges, coverage = histogram(panel, estimates[name], "estimates"), study.coverage[name]
        if edges.size and 0 < error < np.inf:
            # On a log axis the bins widen, and the count to expect in one grows with its width.
            x = np.interp(np.linspace(0, edges.size - 1, 200), np.arange(edges.size), edges)
            widths = np.interp(x, edges, np.gradient(edges))
            density = np.exp(-0.5 * ((x - truth) / error) ** 2) / (error * np.sqrt(2 * np.pi))
            panel.plot(x, len(estimates) * widths * density, color=colour(1), label="predicted")
        panel.axvline(truth, color="black", label="truth")
        panel.set(xlabel=plain(name), ylabel="data sets")
        panel.set_title("" if np.isnan(coverage) else f"coverage {coverage:.0%}", fontsize="medium")
    legend(figure)
    return figure
