"""The verb `fit_many`."""

import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import equinox as eqx
import numpy as np

from .._batch import Batch, Deadline, ExecutorLike
from .._config import own_settings
from .._errors import InputError
from .._optimise.cost import Stop
from .._problem.data import Data
from .._problem.problem import Problem, objective_of
from .._result import Result
from .fit import checked_method, unused_options
from .methods import Method
from .refit import examine, refit, unfinished_warnings
from .review import Review
from .search import End
from .starts import Starts, starting_points, used_seed
from .stops import stop_labels
from .summary import natural_values, residual_sum_of_squares
from .variants import Group, groups

if TYPE_CHECKING:
    import pandas as pd

_Label = TypeVar("_Label", bound=Hashable)
_Tables: TypeAlias = list[dict[str, np.ndarray]]


class Fits(Result):
    """One fit for each data set. Each table has a row for each, with NaN where a fit failed.

    `plot(parameters=None)` draws a histogram of the estimates of some or all parameters.

    Attributes:
        estimates: A table with a column for each parameter.
        outcomes: A table with the columns `nll`, `success`, `status` and `iterations`.
        settings: The model's name, the method, the solver's tolerance and the seed.
        warnings: On options that could not affect the search, and on what there was no time for.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> sets = [jx.Data([1, 2, 3], {"y": [2.1, 3.9, last]}) for last in (6.0, 6.6)]
        >>> fits = jx.fit_many(jx.Problem(Line(), sets[0]), sets)
        >>> fits.standard_errors["slope"].round(3).tolist()
        [0.026, 0.079]
    """

    estimates: "pd.DataFrame"
    outcomes: "pd.DataFrame"
    settings: dict[str, str | float | None]
    _examined: "list[pd.DataFrame]"
    """Filled on first use, since that takes about as long again as the fits."""
    _examine: "Callable[[], list[pd.DataFrame]] | None" = eqx.field(
        default=None, metadata={"stored": False}
    )
    warnings: tuple[str, ...] = ()

    @property
    def standard_errors(self) -> "pd.DataFrame":
        """A table with a column for each parameter. It is computed on first use."""
        return self._details()[0]

    @property
    def noise_levels(self) -> "pd.DataFrame":
        """A table of `rss` and the estimated noise levels. It is computed on first use."""
        return self._details()[1]

    @property
    def noise(self) -> "pd.DataFrame":
        return self.noise_levels

    def to_frame(self) -> "pd.DataFrame":
        """Put all the tables side by side.

        Returns:
            The estimates, their standard errors, the outcomes and the noise levels.
        """
        import pandas as pd

        errors = self.standard_errors.add_suffix(" standard error")
        return pd.concat([self.estimates, errors, self.outcomes, self.noise_levels], axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write these fits, with their standard errors, to a file that `jaxest.load` reads.

        Args:
            path: The file. If its name ends in `.csv`, only the table of `to_frame` is written.
        """
        self._details()
        super().save(path)

    def _details(self) -> "list[pd.DataFrame]":
        if not self._examined and self._examine is not None:
            self._examined.extend(self._examine())
        return self._examined


@own_settings
def fit_many(
    problem: Problem,
    datasets: Iterable[Data] | Mapping[_Label, Data],
    *,
    method: Method | None = None,
    starts: Starts = None,
    seed: int = 0,
    max_time: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "ExecutorLike | None" = None,
    progress: bool | None = None,
) -> Fits:
    """Fit a problem to each of several data sets on its own, in one batch.

    Args:
        problem: What to fit. The data sets take the place of its own data.
        datasets: A list of data sets, or a dict whose keys label the rows of the result. They may
            differ in their times and length.
        method: How to search, as for `fit`.
        starts: Where to start, as for `fit`. Every data set gets the same starts.
        seed: Decides the random starts.
        max_time: The seconds after which the fits stop, as for `fit`. An unfinished fit has the
            status "out of time", with its best estimates so far, or NaN.
        checkpoint: A folder in which finished fits are saved. The same call resumes from it.
        executor: Where to run, as for `fit`. The standard errors are computed there too, on first
            use; or on this machine, if a Dask client has been closed by then.
        progress: Whether to show a progress bar for the fits. By default, one appears for long work.

    Returns:
        Tables with a row for each data set. A fit that fails has its cause as its status.

    Raises:
        InputError: If `Problem` would refuse a data set. It is named before any is fitted.
        FitError: If the time ran out before any fit had a value.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> low = jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]})
        >>> high = jx.Data([1, 2, 3], {"y": [3.0, 6.2, 8.9]})
        >>> fits = jx.fit_many(jx.Problem(Line(), low), {"low": low, "high": high})
        >>> fits.estimates["slope"].round(2).to_dict()
        {'low': 1.99, 'high': 3.01}
    """
    deadline = Deadline.after(max_time)
    objective, method = objective_of(problem), checked_method(method)
    labels, datasets = _labelled(datasets)
    batch, fitted = Batch(executor, checkpoint, progress, "fit_many", deadline=deadline), []
    for number, group in enumerate(groups(objective, method, datasets, labels)):
        points = starting_points(group.objective, starts, seed)
        stage = batch.stage(f"shape {number}") if number else batch
        ends = refit(group.objective, method, points, group.patches, stage)
        nll = Review(group.objective, method, points[0], stage).revise_many(ends, group.patches)
        fitted.append((group, ends, nll))
    if deadline.has_cut_short and all(np.isnan(nll).all() for _, _, nll in fitted):
        raise batch.time_error("any fit had a value")
    tables = _Tabulator(method, fitted, labels, executor)
    estimates, outcomes = tables.estimates_and_outcomes()
    settings = {
        "model": type(problem.model).__name__,
        "method": type(method).__name__,
        "rtol": float(objective.settings.rtol),
        "seed": used_seed(starts, seed),
    }
    warnings = unused_options(fitted[0][0].objective, method, starts, seed)
    stops = np.concatenate([ends.stop for _, ends, _ in fitted])
    warnings += unfinished_warnings(stops, batch, 'have the status "out of time"')
    return Fits(estimates, outcomes, settings, [], tables.errors_and_noise, warnings)


def _labelled(
    datasets: Iterable[Data] | Mapping[_Label, Data],
) -> tuple[list[Hashable], list[Data]]:
    if isinstance(datasets, Iterable) and not isinstance(datasets, str):
        labelled = dict(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
        valid = [data for data in labelled.values() if isinstance(data, Data)]
        if valid and len(valid) == len(labelled):
            return list(labelled), valid
    raise InputError(
        "datasets must be a non-empty list or dict of jx.Data. To fit each experiment of one table "
        "on its own, pass `{label: data.select(label) for label in data.experiments}`."
    )


@dataclasses.dataclass(eq=False)
class _Tabulator:
    """Makes the tables of `Fits` from the ends of each group of data sets."""

    method: Method
    fitted: list[tuple[Group, End, np.ndarray]]
    """With the negative log-likelihood at each end."""
    labels: list[Hashable]
    executor: "ExecutorLike | None"

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "executor": None}  # A Dask client cannot be pickled.

    def estimates_and_outcomes(self) -> "list[pd.DataFrame]":
        return self._joined(self._estimates)

    def errors_and_noise(self) -> "list[pd.DataFrame]":
        if getattr(self.executor, "status", "running") != "running":  # A closed Dask client.
            self.executor = None
        return self._joined(self._errors)

    def _joined(self, tables: Callable[[Group, End, np.ndarray], _Tables]) -> "list[pd.DataFrame]":
        """Each of the tables, with the rows of all groups in the order of the data sets."""
        import pandas as pd

        index = pd.Index(self.labels, name="dataset", tupleize_cols=False)
        if len(self.fitted) == 1:
            return [pd.DataFrame(columns, index) for columns in tables(*self.fitted[0])]
        parts = [
            [pd.DataFrame(columns, pd.Index(own[0].members)) for columns in tables(*own)]
            for own in self.fitted
        ]
        return [pd.concat(pieces).sort_index().set_axis(index) for pieces in zip(*parts)]

    def _estimates(self, group: Group, ends: End, nll: np.ndarray) -> _Tables:
        values = natural_values(group.objective, ends.x)
        outcomes = {
            "nll": nll,
            "success": ends.stop == Stop.CONVERGED,
            "status": stop_labels(ends.stop),
            "iterations": ends.iterations,
        }
        values = np.where(np.isnan(ends.objective)[:, None], np.nan, values)
        return [dict(zip(group.objective.parameters, values.T)), outcomes]

    def _errors(self, group: Group, ends: End, _: np.ndarray) -> _Tables:
        objective = group.objective
        names = ["rss", *(level.name for level in objective.packed.likelihood.levels)]
        errors, noise = np.full(ends.x.shape, np.nan), np.full((len(ends.x), len(names)), np.nan)
        examined = examine(objective, self.method, ends, group.patches, Batch.minor(self.executor))
        for row, packed, evaluation, inference in examined:
            errors[row] = inference.covariance.standard_errors
            noise[row] = residual_sum_of_squares(packed, evaluation), *evaluation.levels
        return [dict(zip(objective.parameters, errors.T)), dict(zip(names, noise.T))]
