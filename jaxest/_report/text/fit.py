"""The reports of `fit` and `fit_many`."""

import numpy as np

from ..._fit.many import Fits
from ..._fit.result import (
    Fit,
    compact_covariance,
    correlation_matrix,
    residual_columns,
    start_columns,
)
from ..._fit.stops import stop_label
from ..._optimise.cost import Stop
from .correlations import strong_correlations, strong_pairs
from .document import Alert, Heading, Report, Table, report_of
from .wording import cell, counted, failures, rounded, span

_LARGEST_CORRELATION_TABLE = 8


@report_of(Fit)
def describe(fit: Fit) -> Report:
    yield Heading(f"Fit of {fit.settings['model']}: {fit.status}")
    yield _estimates(fit)
    yield Table.of_facts(_facts(fit))
    yield from _correlations(fit)
    yield from map(Alert, fit.warnings)
    if fit.details is not None:
        yield fit.details


def _estimates(fit: Fit) -> Table:
    reasons = dict.fromkeys(fit.at_bounds, "at a bound")
    reasons |= {name: "not identifiable" for group in fit.confounded for name in group}
    rows, constraints = [], _constraint_count(fit)
    for name, value in fit.estimates.items():
        error, (lower, upper) = fit.standard_errors[name], fit.intervals[name]
        if error == 0 and constraints:
            rows.append((name, value, error, "fixed by a constraint"))
        elif np.isfinite(error):
            rows.append((name, value, rounded(error), span(lower, upper)))
        else:
            rows.append((name, value, np.nan, reasons.get(name, "unknown noise level")))
    return Table(("parameter", "estimate", "std. error", "95% interval"), rows)


def _constraint_count(fit: Fit) -> int:
    return len(fit.estimates) + len(fit.noise_levels) - fit.parameter_count


def _facts(fit: Fit) -> dict[str, object]:
    experiments = len(set(residual_columns(fit)["experiment"]))
    levels = "".join(f", {name} = {value:.4g}" for name, value in fit.noise_levels.items())
    weighted = "relative_weight" in residual_columns(fit)
    facts: dict[str, object] = {
        "data": f"{counted(fit.value_count, 'value')} in {counted(experiments, 'experiment')}, "
        f"{counted(fit.degrees_of_freedom, 'degree')} of freedom",
        "noise": f"{fit.settings['noise']}{' with weights' * weighted}{levels}",
        "negative log-likelihood": f"{fit.nll:.8g}",
    }
    if constraints := _constraint_count(fit):
        facts["exact constraints"] = (
            f"{constraints} (the errors and degrees of freedom allow for that)"
        )
    if fit.objective != fit.nll:
        facts["with priors and penalties"] = f"{fit.objective:.8g}"
    facts |= {
        f"{'weighted ' * weighted}residual sum of squares": f"{fit.rss:.8g}",
        "AIC, BIC": f"{cell(fit.aic)}, {cell(fit.bic)}",
        "method": fit.settings["method"],
    }
    statuses = start_columns(fit)["status"]
    if len(statuses) == 1:
        return facts | {"starts": "1 (pass `starts=` to look for a better optimum)"}
    facts["starts"] = f"{fit.starts_at_best:,} of {len(statuses):,} reached the best value"
    if "search" in fit.settings:
        facts["search"] = fit.settings["search"]
    late = statuses == stop_label(Stop.OUT_OF_TIME)
    if causes := failures(statuses[~late & (statuses != stop_label(Stop.OUTRUN))]):
        facts["starts that failed"] = causes
    if late.any():
        facts["starts out of time"] = f"{late.sum():,}"
    return facts


def _correlations(fit: Fit) -> Report:
    if not isinstance(compact := compact_covariance(fit), np.ndarray):
        pairs, scope = compact.arrow_correlations(), ", other than between experiments"
        yield from strong_pairs(list(fit.estimates), *pairs, decimals=3, scope=scope)
        return
    known = np.flatnonzero(np.isfinite(variances := np.diag(fit.covariance)) & (variances > 0))
    names = [list(fit.estimates)[index] for index in known]
    matrix = correlation_matrix(fit.covariance[np.ix_(known, known)])
    if len(names) > _LARGEST_CORRELATION_TABLE:
        yield from strong_correlations(names, matrix, decimals=3)
    elif len(names) > 1:
        rows = [
            (names[i], *(f"{matrix[i, j]: .2f}" if j < i else "" for j in range(len(names) - 1)))
            for i in range(1, len(names))
        ]
        yield Table(("", *names[:-1]), rows, "Correlations")


@report_of(Fits)
def describe_many(fits: Fits) -> Report:
    success = fits.outcomes["success"].to_numpy()
    yield Heading(f"Fits of {fits.settings['model']} to {counted(len(success), 'data set')}")
    if success.any():
        summary = fits.estimates[success].agg(["min", "median", "max", "mean", "std"]).T
        caption = f"Estimates over the {counted(int(success.sum()), 'fit')} that converged"
        yield Table.of_frame(summary.rename_axis("parameter"), caption)
    if not success.all():
        causes = failures(fits.outcomes["status"])
        yield Alert(f"Some fits did not converge ({causes}). See `.outcomes`.")
    yield from map(Alert, fits.warnings)
