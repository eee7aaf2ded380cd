"""The report of a fit."""

import collections
from collections.abc import Iterator

import numpy as np

from ..._fit.result import Fit, correlation_matrix
from .document import Block, Heading, Paragraph, Section, Table, cell, counted, report_of, span

_LARGEST_CORRELATION_TABLE = 8
_STRONG_CORRELATION = 0.9


@report_of(Fit)
def describe(fit: Fit) -> Iterator[Block]:
    yield Heading(f"Fit of {fit.settings['model']}: {fit.status}")
    yield _estimates(fit)
    yield Table.of_facts(_facts(fit))
    yield from _correlations(fit)
    for warning in fit.warnings:
        yield Paragraph(warning, warning=True)
    if fit.details is not None:
        yield Section(fit.details)


def _estimates(fit: Fit) -> Table:
    reasons = dict.fromkeys(fit.at_bounds, "at a bound")
    reasons |= {name: "not identifiable" for group in fit.confounded for name in group}
    rows = []
    for name, value in fit.estimates.items():
        error, (lower, upper) = fit.standard_errors[name], fit.intervals[name]
        if np.isfinite(error):
            rows.append((name, value, float(f"{error:.4g}"), span(lower, upper)))
        else:
            rows.append((name, value, np.nan, reasons.get(name, "unknown noise level")))
    return Table(("parameter", "estimate", "std. error", "95% interval"), rows)


def _facts(fit: Fit) -> dict[str, object]:
    experiments = len(set(fit._residuals["experiment"]))
    levels = "".join(f", {name} = {value:.4g}" for name, value in fit.noise_levels.items())
    facts: dict[str, object] = {
        "data": f"{counted(fit.value_count, 'value')} in {counted(experiments, 'experiment')}, "
        f"{counted(fit.degrees_of_freedom, 'degree')} of freedom",
        "noise": fit.settings["noise"] + levels,
        "negative log-likelihood": f"{fit.nll:.8g}",
    }
    if fit.objective != fit.nll:
        facts["with priors and penalties"] = f"{fit.objective:.8g}"
    facts |= {
        "residual sum of squares": f"{fit.rss:.8g}",
        "AIC, BIC": f"{cell(fit.aic)}, {cell(fit.bic)}",
        "method": fit.settings["method"],
    }
    statuses = collections.Counter(fit._starts["status"])
    total = sum(statuses.values())
    if total == 1:
        return facts | {"starts": "1 (pass `starts=` to look for a better optimum)"}
    facts["starts"] = f"{fit.starts_at_best:,} of {total:,} reached the best value"
    if failures := [
        f"{status}: {n:,}" for status, n in statuses.most_common() if status != "converged"
    ]:
        facts["starts that failed"] = ", ".join(failures)
    return facts


def _correlations(fit: Fit) -> Iterator[Table]:
    known = np.flatnonzero(np.isfinite(np.diag(fit.covariance)))
    names = [list(fit.estimates)[index] for index in known]
    matrix = correlation_matrix(fit.covariance[np.ix_(known, known)])
    if len(names) > _LARGEST_CORRELATION_TABLE:
        strong = np.argwhere(np.tril(np.abs(matrix) > _STRONG_CORRELATION, -1))
        pairs = [(names[j], names[i], round(float(matrix[i, j]), 3)) for i, j in strong]
        if pairs:
            pairs.sort(key=lambda pair: -abs(pair[2]))
            yield Table((), pairs, f"Correlations beyond ±{_STRONG_CORRELATION}", most=10)
    elif len(names) > 1:
        rows = [
            (names[i], *(f"{matrix[i, j]: .2f}" if j < i else "" for j in range(len(names) - 1)))
            for i in range(1, len(names))
        ]
        yield Table(("", *names[:-1]), rows, "Correlations")
