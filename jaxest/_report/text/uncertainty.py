"""The reports of profiles, bootstraps, bands and comparisons."""

import math

import numpy as np

from ..._analysis.uncertainty.bootstrap import Bootstrap
from ..._analysis.uncertainty.compare import Comparison
from ..._analysis.uncertainty.predict import Bands, predictors_in
from ..._analysis.uncertainty.profile.result import Profile
from .document import Alert, Heading, Report, Table, report_of
from .wording import counted, percent, rounded, span

_TIMES_SHOWN = 5


@report_of(Profile)
def describe_profile(result: Profile) -> Report:
    yield Heading(f"Likelihood profiles of {result.settings['model']}")
    rows = [
        (name, value, _profile_span(*result.intervals[name]), result.shapes[name])
        for name, value in result.estimates.items()
    ]
    header = ("parameter", "estimate", f"{percent(result.level)} interval", "profile")
    yield Table(header, rows, most=200)
    objective = "objective" if result.settings["penalised"] else "negative log-likelihood"
    yield Table.of_facts(
        {
            objective: f"{result.objective:.8g}",
            "threshold": f"a rise of {result.threshold:.5g} ({result.settings['threshold']})",
            "fits": result.settings["fits"],
        }
    )
    yield from map(Alert, result.warnings)
    if result.better_optimum is not None:
        yield Table((), list(result.better_optimum.items()), "The better optimum", most=200)


def _profile_span(lower: float, upper: float) -> str:
    """An unfinished profile may have one of its ends."""
    if math.isnan(lower) == math.isnan(upper):
        return span(lower, upper)
    return f"? to {upper:.5g}" if math.isnan(lower) else f"{lower:.5g} to ?"


@report_of(Bootstrap)
def describe_bootstrap(result: Bootstrap) -> Report:
    settings = result.settings
    yield Heading(f"{str(settings['kind']).capitalize()} bootstrap of {settings['model']}")
    rows = [
        (name, value, rounded(result.standard_errors[name]), span(*result.intervals[name]))
        for name, value in result.estimates.items()
    ]
    header = ("parameter", "estimate", "std. error", f"{percent(result.level)} interval")
    yield Table(header, rows, most=200)
    converged = int(settings["n"]) - sum(result.failures.values())
    yield Table.of_facts(
        {"fits": f"{converged:,} of {settings['n']:,} converged", "seed": str(settings["seed"])}
    )
    yield from map(Alert, result.warnings)


@report_of(Bands)
def describe_bands(result: Bands) -> Report:
    table, settings = result.to_frame(), result.settings
    yield Heading(f"Predictions of {settings['model']}, by the {settings['method']}")
    predictors = predictors_in(result)
    keys = ["experiment", "output"] if any(table["experiment"]) else ["output"]
    rows = []
    for _, series in table.groupby(keys, sort=False):
        shown = np.linspace(0, len(series) - 1, min(len(series), _TIMES_SHOWN)).astype(int)
        for row in series.iloc[shown].to_dict("records"):
            confidence = span(row["lower"], row["upper"])
            prediction = span(row["prediction_lower"], row["prediction_upper"])
            rows.append(
                (
                    *(row[key] for key in (*keys, "time", *predictors, "predicted")),
                    confidence,
                    prediction,
                )
            )
    level = percent(result.level)
    header = (
        *keys,
        settings["time_name"],
        *predictors,
        "predicted",
        f"{level} confidence",
        f"{level} prediction",
    )
    yield Table(header, rows)
    if len(rows) < len(table):
        yield f"`to_frame()` has all {len(table):,} rows."
    yield from map(Alert, result.warnings)


@report_of(Comparison)
def describe_comparison(result: Comparison) -> Report:
    fits, values = counted(len(result.criteria), "fit"), counted(result.value_count, "value")
    yield Heading(f"Comparison of {fits} to {values}")
    rows = Table.of_frame(result.criteria.round({"delta_aic": 2, "weight": 3})).rows
    yield Table(("model", "parameters", "nll", "AIC", "AICc", "BIC", "AIC - best", "weight"), rows)
    if len(result.likelihood_ratios):
        caption = "Likelihood ratios, which hold only where the simpler model is a special case"
        yield Table.of_frame(result.likelihood_ratios, caption)
    yield from map(Alert, result.warnings)
