"""The look that all plots share."""

import math
from collections.abc import Iterable
from typing import Literal, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._model.names import chosen_names

# Okabe and Ito's colour-blind-safe palette, less its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
_DASHES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D", "v")
Names = str | Iterable[str] | None
"""Which parameters or outputs to plot. `None` stands for all."""
_Place = Literal["outside upper center", "outside lower center", "outside right center"]


class LineStyle(TypedDict, total=False):
    """Keywords of matplotlib's `plot`."""

    color: str
    linestyle: str
    linewidth: float
    marker: str
    markerfacecolor: str
    markeredgewidth: float
    label: str | None


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line(index: int, label: str | None = None, marker: str = "") -> LineStyle:
    """The style of a series' curve. Dashes tell series apart once the colours repeat."""
    dashes = _DASHES[index // len(COLOURS) % len(_DASHES)]
    return LineStyle(color=colour(index), linestyle=dashes, marker=marker, label=label)


def points(index: int, label: str | None = None) -> LineStyle:
    """The style of a series' unjoined points."""
    marker = _MARKERS[index % len(_MARKERS)]
    return LineStyle(color=colour(index), linestyle="", marker=marker, label=label)


def panels(
    count: int = 1, *, columns: int | None = None, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes in a grid; `size` is that of one, in inches."""
    import matplotlib.pyplot as plt  # Not before it is needed, since it picks a backend.

    columns = columns or (count if count <= 3 else min(4, math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    width, height = size or ((6.4, 4.0) if count == 1 else (4.2, 3.1))
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def named_panels(
    kind: str, wanted: Names, known: Iterable[str], size: tuple[float, float] | None = None
) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each name that the user wants. `size` applies if there are several."""
    names = list(dict.fromkeys(known))
    if wanted is not None:
        names = [names[index] for index in chosen_names(kind, wanted, names)]
    if not names:
        raise InputError(f"Name at least one {kind} to plot, or leave the argument out.")
    figure, axes = panels(len(names), size=size if len(names) > 1 else None)
    return figure, dict(zip(names, axes))


def histogram(panel: Axes, values: ArrayLike, label: str | None = None) -> np.ndarray:
    """Draw the finite values, on a log axis if they span decades. Returns the bins' edges."""
    finite = np.asarray(values)[np.isfinite(values)]
    if not finite.size:
        return finite
    count = int(np.clip(np.sqrt(finite.size), 5, 40)) + 1
    least, most = finite.min(), finite.max()
    if least > 0 and most > 30 * least:
        panel.set_xscale("log")
        edges = np.geomspace(least, most, count)
    else:
        panel.locator_params(axis="x", nbins=4)
        # Values that differ only by rounding cannot be split into bins, so their range is widened.
        margin = 0 if most - least > 1e-9 * abs(most) else 0.01 * abs(most) or 0.5
        edges = np.linspace(least - margin, most + margin, count)
    panel.hist(finite, edges.tolist(), color=colour(0), alpha=0.6, label=label)
    return edges


def legend(
    figure: Figure, place: _Place = "outside upper center", columns: int = 4, most: float = math.inf
) -> None:
    """One legend outside the panels, with each label once. None if it has over `most` entries."""
    entries = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    if 0 < len(entries) <= most:
        columns = min(len(entries), columns)
        figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def plain(text: object) -> str:
    """A user's name, safe from being read as mathtext or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
