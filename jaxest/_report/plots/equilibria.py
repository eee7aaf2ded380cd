"""The plots of equilibria: where they lie, and their eigenvalues."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._analysis.equilibria.result import Equilibrium, EquilibriumSearch
from ..._errors import InputError, listing
from ..._result import draw
from .style import GREY, LineStyle, colour, panels, plain, points

_MOST_IN_A_LEGEND = 12


@draw.register(EquilibriumSearch)
def _search(search: EquilibriumSearch, *, states: Sequence[str] | None = None) -> Figure:
    own, found = list(search.bounds), search.equilibria
    names = own[:2] if states is None else list(states)
    if len(names) != min(len(own), 2) or not set(names) <= set(own):
        raise InputError(f"states must be two of {listing(own)}; got {states!r}.")
    figure, (space, plane) = panels(2, size=(5.0, 4.2))
    if len(own) == 1:
        space.plot(search.plotted_states[:, 0], search.plotted_rates[:, 0], color="black")
        space.axhline(0, color=GREY, lw=0.6)
    elif names == own:
        _flow(space, search)
    for index, each in enumerate(found):
        place = [each[name] for name in names] + [0]
        errors = [(each.standard_errors or {}).get(name, 0) for name in names] + [0]
        x_error, y_error = (error if 0 < error < np.inf else None for error in errors[:2])
        label = each.kind if len(found) <= _MOST_IN_A_LEGEND else None
        style = _style(index, each, label)
        space.errorbar(place[0], place[1], y_error, x_error, ms=9, clip_on=False, zorder=3, **style)
    space.set(xlabel=plain(names[0]), ylabel=plain(names[1]) if names[1:] else "rate of change")
    _eigenvalues(plane, found)
    if space.get_legend_handles_labels()[0]:  # Two of one kind keep an entry each.
        figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


@draw.register(Equilibrium)
def _one(equilibrium: Equilibrium) -> Figure:
    figure, (plane,) = panels()
    _eigenvalues(plane, [equilibrium])
    plane.set_title(equilibrium.kind)
    return figure


def _style(index: int, equilibrium: Equilibrium, label: str | None = None) -> LineStyle:
    """Filled if stable."""
    fill = colour(index) if equilibrium.stable else "white"
    return {**points(index, label), "markerfacecolor": fill, "markeredgewidth": 1.6}


def _flow(panel: Axes, search: EquilibriumSearch) -> None:
    side = math.isqrt(len(search.plotted_states))
    (x, y), rates = (
        array.T.reshape(2, side, side) for array in (search.plotted_states, search.plotted_rates)
    )
    rates = np.ma.masked_invalid(rates)
    if not any(each.discrete for each in search.equilibria):
        axes = (np.linspace(*ends, side) for ends in search.bounds.values())
        panel.streamplot(*axes, *rates, color="#cccccc", linewidth=0.7, density=0.9)
    for name, rate, dashes in zip(search.bounds, rates, ("--", ":")):
        if rate.min() < 0 < rate.max():
            panel.contour(x, y, rate, [0], colors="black", linestyles=dashes, linewidths=1)
            panel.plot([], [], color="black", ls=dashes, lw=1, label=f"{plain(name)} at rest")


def _eigenvalues(panel: Axes, found: Sequence[Equilibrium]) -> None:
    if any(each.discrete for each in found):
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        panel.plot(np.real(circle), np.imag(circle), color=GREY, lw=0.8)
        panel.set_aspect("equal", adjustable="datalim")
    else:
        panel.axvline(0, color=GREY, lw=0.8)
    for index, each in enumerate(found):
        panel.plot(np.real(each.eigenvalues), np.imag(each.eigenvalues), **_style(index, each))
    panel.set(xlabel="eigenvalue, real part", ylabel="imaginary part")
