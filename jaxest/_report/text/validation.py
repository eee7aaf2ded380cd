"""The reports of cross-validation and of an interaction matrix."""

import numpy as np

from ..._analysis.validation.result import CrossValidation, Interactions
from .document import Alert, Heading, Report, Table, report_of
from .wording import rounded


@report_of(CrossValidation)
def describe(result: CrossValidation) -> Report:
    yield Heading(f"Cross-validation of {result.method}: {result.folds} folds, by {result.by}")
    if result.weights:
        best = ", ".join(f"{name} weight {value:.4g}" for name, value in result.best.items())
        yield f"Best: {best}."
    caption = (
        "Held-out values (score: negative log-likelihood of each; its error is against the best)"
    )
    yield Table.of_frame(result.to_frame(), caption, most=10)
    yield from map(Alert, result.warnings)


@report_of(Interactions)
def describe_interactions(result: Interactions) -> Report:
    zeros = int(np.sum(~result.pattern))
    yield Heading(f"{result.name}: {zeros} of {result.pattern.size} entries are zero")
    grids = zip(result.rows, np.atleast_2d(result.matrix), np.atleast_2d(result.pattern))
    rows = [
        (label, *(rounded(value) if kept else 0 for value, kept in zip(values, pattern)))
        for label, values, pattern in grids
    ]
    yield Table(("", *result.columns), rows)
    yield f"An estimate within {result.threshold:g} of zero counts as zero."
