"""The look that all plots share. Matplotlib is imported only when something is drawn."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette, less its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
_DASHES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D", "v")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dashes(index: int) -> str:
    """A line style that tells series apart once the colours repeat."""
    return _DASHES[index // len(COLOURS) % len(_DASHES)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def panels(
    count: int = 1, *, columns: int | None = None, size: tuple[float, float] | None = None
) -> "tuple[Figure, list[Axes]]":
    """A figure with `count` axes in a grid; `size` is that of one, in inches."""
    import matplotlib.pyplot as plt

    columns = columns or (count if count <= 3 else min(4, math.ceil(math.sqrt(count))))
    rows = math.ceil(count / columns)
    width, height = size or ((6.4, 4.0) if count == 1 else (4.2, 3.1))
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """A user's name, safe from being read as mathtext or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
