"""Where to evaluate a fitted model that has further predictors beside the time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Numbers, as_floats
from .._errors import InputError
from .._problem.columns import match_name
from .._problem.objective import Objective


class PredictionPoints(NamedTuple):
    times: np.ndarray | None
    """`None` if nothing decides them, so that any grid will do."""
    values: dict[str, np.ndarray]
    """For some predictors, one value or one for each time."""
    held: list[str]
    """The predictors that nothing gives values for, and that stay at their medians."""
    other_changes: Mapping[str, Numbers]

    def overrides(self, slots: Mapping[str, Sequence[int]], count: int) -> list[dict[int, float]]:
        """The values by slot, at each of `count` times."""
        columns = {
            slot: np.broadcast_to(values, count).tolist()
            for name, values in self.values.items()
            for slot in slots[name]
        }
        return [{slot: own[index] for slot, own in columns.items()} for index in range(count)]


def prediction_points(
    objective: Objective, experiment: int, times: np.ndarray | None, changes: Mapping[str, Numbers]
) -> PredictionPoints:
    """Combine what the user asked for with an experiment's data.

    Without times, or with those of the data, a predictor that `changes` does not set takes its
    values from the rows of the data.
    """
    predictors = objective.measurements.predictors
    if not predictors:
        return PredictionPoints(times, {}, [], changes)
    named = {key: match_name(key, predictors) for key in changes}
    given = {name: _checked(name, changes[key]) for key, name in named.items() if name}
    others = {key: value for key, value in changes.items() if named[key] is None}
    rows, measured = _rows(objective, experiment)
    unset = [name for name in measured if name not in given]
    count = max((values.size for values in given.values()), default=1)
    if times is None and (unset or count > 1):
        times = rows
    elif times is not None and times.size == 1:
        times = times.repeat(count)
    for name, values in given.items():
        if times is not None and values.size not in (1, times.size):
            raise InputError(
                f"The predictor {name!r} has {values.size} values for {times.size} times. Give it "
                "one value, or pass `times` with one time for each of its values."
            )
    if times is not None and np.array_equal(times, rows):
        return PredictionPoints(times, measured | given, [], others)
    return PredictionPoints(times, given, unset, others)


def _rows(objective: Objective, experiment: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times and the predictors of an experiment's rows, wherever all of those are given."""
    data = objective.data.select(objective.labels[experiment])
    columns = {
        name: data.values[match_name(name, data.values) or name]
        for name in objective.measurements.predictors
    }
    # A column that is blank throughout is estimated in this experiment.
    columns = {name: column for name, column in columns.items() if not np.isnan(column).all()}
    complete = ~np.isnan(sum(columns.values(), np.zeros(len(data))))
    return data.times[complete], {name: column[complete] for name, column in columns.items()}


def _checked(name: str, given: Numbers) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(as_floats(given)))
    except (TypeError, ValueError) as error:
        raise InputError(f"The predictor {name!r} must be given as numbers: {error}") from None
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(
            f"The predictor {name!r} must be one finite number, or a flat list of them. For a "
            "grid, flatten the arrays of `np.meshgrid` with `.ravel()`."
        )
    return values
