"""The verb `fit_many`."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._batch.options import Batch
from .._errors import InputError
from .._optimise.cost import Stop
from .._problem.data import Data
from .._problem.problem import Problem, objective_of
from .._result import Result
from .fit import checked_method
from .methods import Method
from .refit import examine, refit
from .search import End
from .starts import starting_points
from .summary import natural_values, penalties, residual_sum_of_squares, stop_labels
from .variants import Group, groups

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Any]


class Fits(Result):
    """One fit for each data set. Each table has a row for each, with NaN where a fit failed."""

    estimates: "pd.DataFrame"
    outcomes: "pd.DataFrame"
    """`nll`, `success`, `status` and `iterations`."""
    settings: dict[str, Any]
    _examined: "list[pd.DataFrame]"
    """Filled on first use, since that takes about as long again as the fits."""
    _examine: "Callable[[], list[pd.DataFrame]] | None" = eqx.field(
        default=None, metadata={"stored": False}
    )

    @property
    def standard_errors(self) -> "pd.DataFrame":
        return self._details()[0]

    @property
    def noise_levels(self) -> "pd.DataFrame":
        """`rss`, and the estimated noise levels."""
        return self._details()[1]

    @property
    def noise(self) -> "pd.DataFrame":
        return self.noise_levels

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, their standard errors, the outcomes and the noise."""
        import pandas as pd

        errors = self.standard_errors.add_suffix(" standard error")
        return pd.concat([self.estimates, errors, self.outcomes, self.noise_levels], axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        self._details()
        super().save(path)

    def _details(self) -> "list[pd.DataFrame]":
        if not self._examined and self._examine is not None:
            self._examined.extend(self._examine())
        return self._examined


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
    same starts. A fit that fails is a status. A data set that `Problem` would refuse is an
    `InputError` that names it, before any is fitted.
    """
    import pandas as pd

    objective, method = objective_of(problem), checked_method(method)
    labels, datasets = _labelled(datasets)
    batch, fitted = Batch(executor, checkpoint, progress, "fit_many"), []
    for number, group in enumerate(groups(objective, method, datasets, labels)):
        points = starting_points(group.problem, starts, seed)
        stage = batch.stage(f"shape {number}") if number else batch
        fitted.append((group, refit(group.problem, method, points, group.patches, stage)))
    index = pd.Index(labels, name="dataset", tupleize_cols=False)
    estimates, outcomes = _joined(_found, fitted, index)
    random = isinstance(starts, int | np.integer)
    settings = {
        "model": type(problem.model).__name__,
        "method": type(method).__name__,
        "rtol": float(objective.settings.rtol),
        "seed": int(seed) if random else None,
    }
    details = functools.partial(_joined, functools.partial(_errors, method), fitted, index)
    return Fits(estimates, outcomes, settings, [], details)


def _labelled(datasets: Any) -> tuple[list[Any], list[Data]]:
    if isinstance(datasets, Iterable) and not isinstance(datasets, str):
        pairs = list(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
        if pairs and all(isinstance(data, Data) for _, data in pairs):
            return [label for label, _ in pairs], [data for _, data in pairs]
    raise InputError(
        "datasets must be a non-empty list or dict of jx.Data. To fit each experiment of one table "
        "on its own, pass `{label: data.select(label) for label in data.experiments}`."
    )


def _joined(
    tables: Callable[[Group, Any], list[Columns]], fitted: list[tuple[Group, Any]], index: Any
) -> "list[pd.DataFrame]":
    """Each of the tables, with the rows of all groups in the order of the data sets."""
    import pandas as pd

    if len(fitted) == 1:
        return [pd.DataFrame(columns, index) for columns in tables(*fitted[0])]
    parts = [
        [pd.DataFrame(columns, pd.Index(group.members)) for columns in tables(group, ends)]
        for group, ends in fitted
    ]
    return [pd.concat(pieces).sort_index().set_axis(index) for pieces in zip(*parts)]


def _found(group: Group, ends: End) -> list[Columns]:
    values = natural_values(group.problem, ends.x)
    outcomes = {
        "nll": ends.objective - penalties(group.problem, values),
        "success": ends.stop == Stop.CONVERGED,
        "status": stop_labels(ends.stop),
        "iterations": ends.iterations,
    }
    values = np.where(np.isnan(ends.objective)[:, None], np.nan, values)
    return [dict(zip(group.problem.parameters, values.T)), outcomes]


def _errors(method: Method, group: Group, ends: End) -> list[Columns]:
    problem = group.problem
    names = ["rss", *(level.name for level in problem.packed.likelihood.levels)]
    errors, noise = np.full(ends.x.shape, np.nan), np.full((len(ends.x), len(names)), np.nan)
    for row, packed, found, wald in examine(problem, method, ends, group.patches, Batch()):
        errors[row] = wald.standard_errors
        noise[row] = residual_sum_of_squares(packed, found), *found.levels
    return [dict(zip(problem.parameters, errors.T)), dict(zip(names, noise.T))]
