"""The verb `fit_many`."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._problem.data import Data
from .._problem.problem import Problem
from .._result import Result
from .fit import checked_method
from .methods import Method
from .objective import Stop
from .refit import examine, refit
from .search import Batch
from .starts import starting_points
from .summary import natural_values, residual_sum_of_squares, stop_labels
from .variants import Group, groups

if TYPE_CHECKING:
    import pandas as pd


class Fits(Result):
    """One fit for each data set. Each table has a row for each, with NaN where a fit failed."""

    estimates: "pd.DataFrame"
    standard_errors: "pd.DataFrame"
    outcomes: "pd.DataFrame"
    """`nll`, `rss`, `success`, `status`, `iterations`, and the estimated noise levels."""
    settings: dict[str, Any]

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, their standard errors, and the outcomes."""
        errors = self.standard_errors.add_suffix(" standard error")
        return self.estimates.join(errors).join(self.outcomes, rsuffix=" ")


def fit_many(
    problem: Problem,
    datasets: Iterable[Data] | Mapping[Any, Data],
    *,
    method: Method | None = None,
    starts: Any = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Fits:
    """Fit a problem to each of several data sets on its own, in one batch.

    The data sets take the place of the problem's own, and may differ in times and length. The keys
    of a dict label the rows of the result. The options are those of `fit`; every data set gets the
    same starts. One that cannot be fitted is a status, not an exception.
    """
    import pandas as pd

    method = checked_method(problem, method)
    labels, datasets = _labelled(datasets)
    batch, tables = Batch(executor, checkpoint, progress, "fit_many"), []
    for number, group in enumerate(groups(problem, method, datasets, labels)):
        points = starting_points(group.problem, starts, seed)
        tables.append(
            _fit_group(group, method, points, batch.stage(f"shape {number}") if number else batch)
        )
    index = pd.Index(labels, name="dataset", tupleize_cols=False)
    frames = [pd.concat(parts).sort_index().set_axis(index) for parts in zip(*tables)]
    random = isinstance(starts, int | np.integer)
    settings = {
        "model": type(problem.model).__name__,
        "method": type(method).__name__,
        "rtol": float(problem._form.settings.rtol),
        "seed": int(seed) if random else None,
    }
    return Fits(frames[0], frames[1], frames[2], settings)


def _labelled(datasets: Any) -> tuple[list[Any], list[Data]]:
    if isinstance(datasets, Iterable) and not isinstance(datasets, str):
        pairs = list(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
        if pairs and all(isinstance(data, Data) for _, data in pairs):
            return [label for label, _ in pairs], [data for _, data in pairs]
    raise InputError(
        "datasets must be a non-empty list or dict of jx.Data. To fit each experiment of one table "
        "on its own, pass `{label: data.select(label) for label in data.experiments}`."
    )


def _fit_group(
    group: Group, method: Method, points: np.ndarray, batch: Batch
) -> list["pd.DataFrame"]:
    import pandas as pd

    problem, count = group.problem, len(group.members)
    ends = refit(problem, method, points, group.patches, batch)
    levels = [level.name for level in problem._form.likelihood.levels]
    errors, numbers = np.full(ends.x.shape, np.nan), np.full((count, 2 + len(levels)), np.nan)
    for row, form, found, wald in examine(problem, method, ends, group.patches, batch):
        errors[row] = wald.standard_errors
        numbers[row] = found.nll, residual_sum_of_squares(form, found), *found.levels
    usable = ~np.isnan(numbers[:, 0])
    stops = np.where(~usable & (ends.stop == Stop.CONVERGED), Stop.STALLED, ends.stop)
    outcomes = {
        "nll": numbers[:, 0],
        "rss": numbers[:, 1],
        "success": stops == Stop.CONVERGED,
        "status": stop_labels(stops),
        "iterations": ends.iterations,
    } | dict(zip(levels, numbers[:, 2:].T))
    values = np.where(usable[:, None], natural_values(problem, ends.x), np.nan)
    index, names = pd.Index(group.members), pd.Index(problem.parameters)
    return [
        pd.DataFrame(values, index, names),
        pd.DataFrame(errors, index, names),
        pd.DataFrame(outcomes, index),
    ]
