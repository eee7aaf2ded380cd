"""Looks for patterns in a fit's residuals, since small errors on a wrong model mislead."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._errors import listing

_FALSE_ALARMS = 0.01
"""The chance that each of the two checks warns of a right model, shared among the outputs."""
_LEAST_CORRELATION = 0.2
"""Long series make weaker patterns significant, but those change the errors little."""
_LEAST_VALUES = 8
"""The tests are normal approximations, which fewer values do not support."""
_NOISE_FREE = 1e-5
"""Residuals below this share of the data's range are taken for the solver's error."""
_CHI_SQUARED_ALARMS = 1e-3
"""The chance, on each side, that right errors are said to be wrong."""
_LEAST_MISJUDGEMENT = 1.2
"""Long series show errors that are wrong by a smaller factor, which changes the intervals little."""
_LEAST_COUNT = 3.0
"""The least mean at which a count shows its variance."""


class ResidualCheck(NamedTuple):
    """The statistics of one output's standardised residuals. NaN where they cannot be judged."""

    output: str
    """Empty for all outputs taken together, of which only the spread is checked."""
    values: int
    autocorrelation: float
    """Between neighbours in time, within each experiment."""
    autocorrelation_p: float
    """One-sided, since it is a positive correlation that makes errors too small."""
    spread_trend: float
    """The rank correlation between the sizes of the residuals and of the predictions."""
    spread_trend_p: float


def check_residuals(table: Mapping[str, np.ndarray]) -> list[ResidualCheck]:
    """One check for each output, from the columns of `Fit.residuals`."""
    checks, pooled = [], []
    for output in dict.fromkeys(table["output"].tolist()):
        rows = np.flatnonzero((table["output"] == output) & (table["censored"] == 0))
        own = {name: column[rows] for name, column in table.items()}
        if not _is_noisy(own):
            checks.append(ResidualCheck(output, rows.size, *[math.nan] * 4))
            continue
        judged = rows[_shows_its_spread(own)]
        pooled.append(judged)
        trend = _spread_trend(table, judged)
        checks.append(ResidualCheck(output, rows.size, *_autocorrelation(own), *trend))
    if len(pooled) > 1:
        rows = np.concatenate(pooled)
        checks.append(ResidualCheck("", rows.size, math.nan, math.nan, *_spread_trend(table, rows)))
    return checks


def residual_warnings(table: Mapping[str, np.ndarray]) -> list[str]:
    """What a report should say about the columns of `Fit.residuals`."""
    checks, warnings = check_residuals(table), []
    runs = _significant({c.output: (c.autocorrelation, c.autocorrelation_p) for c in checks})
    trends = _significant({c.output: (c.spread_trend, c.spread_trend_p) for c in checks})
    if runs:
        warnings.append(
            f"The residuals of {listing(runs)} run in streaks (autocorrelation "
            f"{max(runs.values()):.2f}). The model may miss a feature of the data, or the noise "
            "may be correlated in time; either way the errors are too small."
        )
    if growing := {output: trend for output, trend in trends.items() if trend > 0}:
        warnings.append(_spread_warning(growing, "grows", "jx.LogNormal() or jx.Proportional()"))
    if shrinking := {output: trend for output, trend in trends.items() if trend < 0}:
        warnings.append(_spread_warning(shrinking, "shrinks", "jx.Normal()"))
    return warnings


def chi_squared_warnings(table: Mapping[str, np.ndarray], share: float) -> Iterator[str]:
    """Compares given normal errors with the scatter. Each value has `share` of a degree of freedom."""
    from scipy.special import chdtr, chdtrc

    measured = {name: column[table["censored"] == 0] for name, column in table.items()}
    value, freedom = float(np.sum(measured["standardised"] ** 2)), share * len(measured["observed"])
    if freedom < 0.5:
        return
    ratio = math.sqrt(value / freedom)
    found = (
        f"Chi-squared is {value:,.0f}" if 1e3 <= value < 1e12 else f"Chi-squared is {value:.3g}"
    ) + f" on {round(freedom):,} degree{'s' * (round(freedom) != 1)} of freedom"
    remedy = "Check the errors, or leave them out to have the noise level estimated."
    if ratio > _LEAST_MISJUDGEMENT and chdtrc(freedom, value) < _CHI_SQUARED_ALARMS:
        yield (
            f"{found}, far too large: the given errors are too small, or the model is wrong. The "
            "standard errors and intervals trust those errors, so they are too narrow: by a factor "
            f"of about {ratio:.3g} if the model is right. {remedy}"
        )
    small = ratio < 1 / _LEAST_MISJUDGEMENT and chdtr(freedom, value) < _CHI_SQUARED_ALARMS
    if small and _is_noisy(measured):  # Exact data come from a simulation, and have no scatter.
        yield (
            f"{found}, far too small: the given errors are too large, or the data are not "
            "independent. The standard errors and intervals trust those errors, so they may be "
            f"too wide, by a factor of about {1 / ratio:.3g}. {remedy}"
        )


def _spread_warning(trends: Mapping[str, float], change: str, remedy: str) -> str:
    outputs = [output for output in trends if output]
    subject = f"of {listing(outputs)}" if outputs else "across the outputs"
    advice = "" if outputs else ", or a dict that gives each output its own noise level"
    return (
        f"The variance of the residuals {subject} {change} with the prediction (rank correlation "
        f"{max(trends.values(), key=abs):.2f}), which the noise model does not allow for, so the "
        f"errors may be wrong. Try {remedy}{advice}."
    )


def _significant(tests: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The correlations that pass both limits, with Bonferroni's correction."""
    made = {output: test for output, test in tests.items() if not math.isnan(test[1])}
    return {
        output: correlation
        for output, (correlation, p) in made.items()
        if p < _FALSE_ALARMS / len(made) and abs(correlation) > _LEAST_CORRELATION
    }


def _is_noisy(own: Mapping[str, np.ndarray]) -> bool:
    """The residuals of simulated, exact data are the solver's error, which is smooth."""
    misfit = np.abs(own["observed"] - own["predicted"]).max(initial=0)
    return bool(misfit > _NOISE_FREE * np.ptp(own["observed"])) if misfit else False


def _shows_its_spread(own: Mapping[str, np.ndarray]) -> np.ndarray:
    """A count whose mean is near zero is nearly always zero, whatever its variance."""
    observed = own["observed"]
    counts = observed.min() == 0 and np.all(observed == np.round(observed))
    return own["predicted"] >= (_LEAST_COUNT if counts else -np.inf)


def _autocorrelation(own: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The lag-one autocorrelation, and its p-value."""
    _, experiment = np.unique(own["experiment"].astype(str), return_inverse=True)
    order = np.lexsort((own["time"], experiment))
    experiment, time = experiment[order], own["time"][order]
    # Replicates at one time are pooled, so the order of the rows does not matter.
    opens = np.append(True, (experiment[1:] != experiment[:-1]) | (time[1:] != time[:-1]))
    point = np.cumsum(opens) - 1
    series = np.bincount(point, own["standardised"][order]) / np.sqrt(np.bincount(point))
    products = (series[1:] * series[:-1])[np.diff(experiment[opens]) == 0]
    variance = np.mean(series**2)
    if products.size < _LEAST_VALUES - 1 or not variance > 0:
        return math.nan, math.nan
    # The second form of the sum's variance holds also where the noise level varies.
    spread = math.sqrt(max(products.size * variance**2, np.sum(products**2)))
    correlation = min(float(products.mean() / variance), 1.0)
    return max(correlation, -1.0), _upper_tail(products.sum() / spread)


def _spread_trend(table: Mapping[str, np.ndarray], rows: np.ndarray) -> tuple[float, float]:
    """Spearman's correlation, and its p-value. Importing scipy.stats would slow every fit."""
    if rows.size < _LEAST_VALUES:
        return math.nan, math.nan
    sizes, means = (_centred_ranks(np.abs(table[n][rows])) for n in ("standardised", "predicted"))
    if not (sizes.any() and means.any()):
        return math.nan, math.nan
    correlation = float(sizes @ means / math.sqrt((sizes @ sizes) * (means @ means)))
    return correlation, 2 * _upper_tail(abs(correlation) * math.sqrt(rows.size - 1))


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(ties) - (ties + values.size) / 2)[position]


def _upper_tail(z: float) -> float:
    return 0.5 * math.erfc(z / math.sqrt(2))
