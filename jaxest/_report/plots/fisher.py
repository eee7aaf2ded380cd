"""The plots of the Fisher information, of derived quantities and of subset selection."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._analysis.information.fisher import Fisher
from ..._analysis.information.propagate import Propagation
from ..._analysis.subsets.result import SubsetRanking
from ..._errors import InputError
from ..._result import draw
from ..text.wording import percent
from .style import GREY, colour, panels, plain, points


@draw.register(Fisher)
def _fisher(fisher: Fisher) -> Figure:
    count, rank = len(fisher.parameters), max(int(np.ravel(fisher.rank)[0]), 0)
    figure, (errors, spectrum, grid) = panels(3, size=(4.2, max(3.6, 0.22 * count)))
    relative_errors(errors, {"": fisher})

    values, index = np.asarray(fisher.singular_values), np.arange(1, count + 1)
    # A zero has no place on a log axis, so it is drawn just below rounding error.
    values = np.maximum(values, 1e-17 * values[0] or 1e-300)
    spectrum.semilogy(index[:rank], values[:rank], "o", color=colour(0), label="determined")
    if rank < count:
        spectrum.semilogy(index[rank:], values[rank:], "x", color=colour(1), label="not determined")
        spectrum.legend(frameon=False)
    spectrum.set(xlabel="direction", ylabel="singular value, for relative changes")
    spectrum.locator_params(axis="x", integer=True)

    names = [plain(name) for name in fisher.parameters]
    grid.set_facecolor(GREY)
    image = grid.imshow(fisher.correlations.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    grid.set_xticks(range(count), names, rotation=90)
    grid.set_yticks(range(count), names)
    figure.colorbar(image, ax=grid, label="correlation", shrink=0.8)
    return figure


def relative_errors(panel: Axes, fishers: dict[str, Fisher]) -> None:
    """A row for each parameter, with a mark for each Fisher information."""
    names: tuple[str, ...] = ()
    for index, (label, fisher) in enumerate(fishers.items()):
        errors, names = fisher.to_frame()["relative_error"].to_numpy(), fisher.parameters
        rows, known = np.arange(len(names)), np.isfinite(errors)
        panel.plot(errors[known], rows[known], **points(index, label))
        for row in rows[np.isinf(errors)]:
            place = {"xy": (1, row + 0.3 * index), "xycoords": ("axes fraction", "data")}
            panel.annotate("not determined", ha="right", va="center", color=colour(index), **place)
        if known.any():
            panel.set_xscale("log")
    panel.set_yticks(range(len(names)), [plain(name) for name in names])
    panel.set(xlabel="standard error / value", ylim=(len(names) - 0.4, -0.6))
    panel.tick_params(axis="x", which="minor", labelrotation=45, labelsize="x-small")
    panel.grid(axis="y", alpha=0.3)
    if len(fishers) > 1:
        panel.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


@draw.register(Propagation)
def _propagation(result: Propagation) -> Figure:
    figure, axes = panels(len(result.estimates), columns=1, size=(6.0, 1.1))
    for panel, (name, value, error, lower, upper) in zip(axes, result.to_frame().itertuples()):
        panel.plot([value], [0], "o", color=colour(0))
        if np.isfinite(error):
            panel.plot([lower, upper], [0, 0], "|-", color=colour(0))
        panel.set_yticks([0], [plain(name) + ("" if np.isfinite(error) else " (no interval)")])
    axes[-1].set_xlabel(f"value and {percent(result.level)} interval")
    return figure


@draw.register(SubsetRanking)
def _subsets(ranking: SubsetRanking, *, size: int | None = None) -> Figure:
    table = ranking.table.loc[np.isfinite(ranking.table["score"].to_numpy(float))]
    sizes = sorted(set(table["size"]))
    if not sizes or size not in (None, *sizes):
        raise InputError(f"No such subset has full rank. The sizes that have one are {sizes}.")
    figure, (panel,) = panels(size=(7.0, 4.6))
    for index, each in enumerate(sizes if size is None else [size]):
        own = table.loc[table["size"] == each]
        places = own["condition_number"], own["score"]
        panel.plot(*places, ms=4.7, mew=0, alpha=0.7, **points(index, str(each)))
    if size is not None:
        # Name the subsets that no other beats on both counts, by what they do not all share.
        own = table.loc[table["size"] == size].sort_values("condition_number")
        shared = set.intersection(*map(set, own["parameters"])) if len(own) > 1 else set()
        front = own[own["score"] <= own["score"].cummin()]
        panel.plot(front["condition_number"], front["score"], "o", ms=9, mfc="none", mec="black")
        for names, x, y in zip(front["parameters"], front["condition_number"], front["score"]):
            text = plain(", ".join(name for name in names if name not in shared))
            panel.annotate(text, (x, y), (0, -15), textcoords="offset points", ha="center")
        panel.margins(y=0.12)
    panel.set(xscale="log", yscale="log", xlabel="condition number", ylabel="score")
    columns = 1 + len(sizes) // 18
    figure.legend(title="size", loc="outside right upper", frameon=False, ncols=columns)
    return figure
