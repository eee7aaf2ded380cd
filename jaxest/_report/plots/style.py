"""The look that all plots share."""

import math
from typing import Literal, TypedDict

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette, less its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
_DASHES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D", "v")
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
