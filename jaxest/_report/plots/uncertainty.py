"""The plots of profiles, bootstraps, bands and comparisons."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._analysis.uncertainty.bootstrap import Bootstrap
from ..._analysis.uncertainty.compare import Comparison
from ..._analysis.uncertainty.predict import Bands, measured_columns, predictors_in
from ..._analysis.uncertainty.profile.result import Profile, ProfileCurve, curves_of
from ..._result import draw
from ..text.wording import percent
from .style import GREY, Names, colour, histogram, legend, line, named_panels, panels, plain, points


@draw.register(Profile)
def plot_profile(result: Profile, parameters: Names = None) -> Figure:
    figure, axes = named_panels("parameter", parameters, result.estimates)
    for name, panel in axes.items():
        curve = curves_of(result)[name]
        panel.plot(*_smooth(curve, result.estimates[name]), color=colour(0), label="profile")
        panel.plot(curve.values, curve.rises, ".", color=colour(0))
        panel.axhline(result.threshold, color=GREY, linestyle="--", lw=1, label="threshold")
        _set_scale(panel, curve)
        span = np.clip(result.intervals[name], curve.values[0], curve.values[-1])
        label = f"{percent(result.level)} interval"
        if not np.isnan(span).any():
            panel.axvspan(*span, color=colour(0), alpha=0.12, linewidth=0, label=label)
        panel.plot(result.estimates[name], 0, "o", color=colour(1), label="estimate")
        shape = result.shapes[name]
        panel.set_xlabel(plain(name) + ("" if shape == "two-sided" else f" ({shape})"))
        panel.set_ylabel("rise in " + ("objective" if result.settings["penalised"] else "nll"))
        panel.set_ylim(-0.05 * result.threshold, 1.6 * result.threshold)
    legend(figure)
    return figure


@draw.register(Bootstrap)
def plot_bootstrap(result: Bootstrap, parameters: Names = None) -> Figure:
    figure, axes = named_panels("parameter", parameters, result.estimates)
    for name, panel in axes.items():
        histogram(panel, result.samples[name], "samples")
        panel.axvline(result.estimates[name], color=colour(1), label="estimate")
        determined = np.isfinite(result.standard_errors[name])
        for end in result.intervals[name] if determined else ():
            panel.axvline(end, color=GREY, ls="--", label=f"{percent(result.level)} interval")
        panel.set_xlabel(plain(name) + ("" if determined else " (not identifiable)"))
        panel.set_ylabel("fits")
    legend(figure)
    return figure


@draw.register(Bands)
def plot_bands(result: Bands, outputs: Names = None) -> Figure:
    table, measured = result.to_frame(), pd.DataFrame(measured_columns(result))
    axis, others = result.settings["time_name"], predictors_in(result)
    varied = [name for name in others if table[name].nunique() > 1]
    if varied and table["time"].nunique() == 1 and measured.empty:  # A cut along a predictor.
        axis, *others = varied
        table["time"] = table[axis]
    figure, axes = named_panels("output", outputs, table["output"])
    for name, panel in axes.items():
        for index, label in enumerate(dict.fromkeys(table["experiment"])):
            rows = table.loc[(table["output"] == name) & (table["experiment"] == label)]
            # Values at different predictors lie on no one curve.
            apart = any(rows[name].nunique() > 1 for name in others)
            _draw_bands(panel, rows.sort_values("time"), label, index, apart)
            own = measured.loc[(measured["output"] == name) & (measured["experiment"] == label)]
            if len(own):
                style = points(index, None if label else "data")
                panel.plot(own["time"], own["observed"], ms=3.5, **style)
        panel.set(xlabel=plain(axis), ylabel=plain(name))
    for kind, alpha in (("confidence", 0.4), ("prediction", 0.13)):
        label = f"{percent(result.level)} {kind}"
        if kind == "confidence" or np.isfinite(table["prediction_upper"]).any():
            figure.axes[-1].fill_between([], [], color=GREY, alpha=alpha, linewidth=0, label=label)
    legend(figure)
    return figure


@draw.register(Comparison)
def plot_comparison(result: Comparison) -> Figure:
    table = result.criteria
    figure, (panel,) = panels(size=(6.4, 1.5 + 0.5 * len(table)))
    for index, name in enumerate(("AIC", "AICc", "BIC")):
        values = table[name.lower()].to_numpy(dtype=float)
        if (finite := np.isfinite(values)).any():
            heights = np.flatnonzero(finite) + 0.15 * (index - 1)
            excess = values[finite] - values.min()
            panel.plot(excess, heights, **points(index, name))
    panel.set_yticks(range(len(table)), [plain(name) for name in table.index])
    panel.set(xlabel="excess over the best model (lower is better)", ylim=(len(table) - 0.5, -0.5))
    legend(figure)
    return figure


def _smooth(curve: ProfileCurve, estimate: float) -> tuple[np.ndarray, np.ndarray]:
    """Through the signed root of the rise, which is nearly straight between the points."""
    from scipy.interpolate import PchipInterpolator

    positions = np.log(curve.values) if curve.is_log else curve.values
    positions, distinct = np.unique(positions, return_index=True)
    if positions.size < 2:
        return curve.values, curve.rises
    roots = (np.sign(curve.values - estimate) * np.sqrt(curve.rises))[distinct]
    fine = np.linspace(positions[:-1], positions[1:], 12).T.ravel()
    return np.exp(fine) if curve.is_log else fine, PchipInterpolator(positions, roots)(fine) ** 2


def _set_scale(panel: Axes, curve: ProfileCurve) -> None:
    """A logarithmic axis where a linear one would crowd most points into a corner."""
    first, last = curve.values[[0, -1]]
    sizes = np.abs(curve.values[curve.values != 0])
    if first > 0 and last > 30 * first:
        panel.set_xscale("log")
    elif sizes.size and sizes.max() > 100 * (typical := np.quantile(sizes, 0.25)):
        panel.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        panel.locator_params(axis="x", numticks=6)
    else:
        panel.locator_params(axis="x", nbins=5)


def _draw_bands(panel: Axes, rows: pd.DataFrame, label: str, index: int, apart: bool) -> None:
    """Those of one output in one experiment."""
    shade, is_steady = colour(index), np.isinf(rows["time"])
    # A steady state has no place on the time axis, so it is drawn beside it.
    edge, across = [0.99] * 3, panel.get_yaxis_transform()
    for ends in rows.loc[is_steady, ["lower", "predicted", "upper"]].to_numpy():
        panel.plot(edge, ends, "-<", markevery=[1], c=shade, transform=across, label="steady state")
    timed = rows.loc[~is_steady]
    apart = apart or len(timed) == 1
    for prefix, alpha in (("prediction_", 0.13), ("", 0.3)):
        band = timed["time"], timed[f"{prefix}lower"], timed[f"{prefix}upper"]
        if apart:
            panel.vlines(*band, color=shade, alpha=alpha, linewidth=8)
        else:
            panel.fill_between(*band, color=shade, alpha=alpha, linewidth=0)
    style = line(index, plain(label or "model"), marker="_" if apart else "")
    if apart:
        style["linestyle"] = ""
    panel.plot(timed["time"], timed["predicted"], **style)
