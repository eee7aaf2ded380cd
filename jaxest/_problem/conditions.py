"""What sets each experiment apart: the parameters that it fixes, and its initial time."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from .._arrays import Numbers
from .._dynamics.kinds import dynamics_of
from .._errors import InputError, listing, unknown_name
from .._model.layout import Layout, spread
from .data import Data, experiment_label
from .measurements import experiment_indices, match_name

Label = TypeVar("Label", bound=Hashable)
_Value = TypeVar("_Value")

Conditions = str | Iterable[str] | Mapping[Label, Mapping[str, Numbers]]
"""The names of data columns; or for each experiment, values by name."""
InitialTimes = float | Mapping[Label, float]
"""One time, or one for each experiment."""


def condition_columns(conditions: Conditions[Label] | None, data: Data) -> dict[str, str]:
    """The data column of each parameter that is listed as a condition."""
    if conditions is None or isinstance(conditions, Mapping):
        return {}
    columns = {}
    for name in [conditions] if isinstance(conditions, str) else conditions:
        column = match_name(str(name), data.values)
        if column is None:
            raise unknown_name("data column for the condition", name, data.values)
        columns[name] = column
    return columns


def read_conditions(
    conditions: Conditions[Label] | None, data: Data, layout: Layout
) -> tuple[dict[str, dict[int, float]], list[tuple[str, int]]]:
    """Each experiment's conditions by slot; and the experiments and slots that were left blank."""
    by_name = (
        _given(dict(conditions.items()), data)
        if isinstance(conditions, Mapping)
        else _tabled(conditions, data)
    )
    by_slot: dict[str, dict[int, float]] = {label: {} for label in data.experiments}
    blanks = []
    for label, settings in by_name.items():
        for name, value in settings.items():
            slots = layout.slots(match_name(name, [f.name for f in layout.fields]) or name)
            values = spread(name, value, len(slots))
            blanks += [(label, slot) for slot, number in zip(slots, values) if np.isnan(number)]
            by_slot[label] |= {s: n for s, n in zip(slots, values.tolist()) if not np.isnan(n)}
    return by_slot, blanks


def initial_times(t0: InitialTimes[Label] | None, data: Data, layout: Layout) -> list[float]:
    """Each experiment's t0, checked against its times."""
    labels, indices = data.experiments, experiment_indices(data)
    dynamics = dynamics_of(layout)
    if t0 is None and dynamics.has_states and data.times.min() != 0:
        first = f"{data.times.min():.12g}"
        raise InputError(
            f"The data start at {data.time_name} {first}, so it is unclear when the model's initial "
            f"state holds. Pass t0={first} if it is the state at the first measurement, or t0=0 "
            "(or another time) if the system had started before that."
        )
    given = _by_label(t0, data) if isinstance(t0, Mapping) else dict.fromkeys(labels, t0 or 0)
    if lacking := [label for label in labels if label not in given]:
        raise InputError(f"t0 has no entry for experiment {listing(lacking)}.")
    try:
        starts = [float(given[label]) for label in labels]
    except (TypeError, ValueError):
        raise InputError(
            f"t0 must be a number, or a dict of them by experiment; got {t0!r}."
        ) from None
    early = np.flatnonzero(data.times < np.array(starts)[indices])
    if early.size and dynamics.has_states:
        raise InputError(
            f"The data's {data.row_name(early[0])} lies before t0 = {starts[indices[early[0]]]:.12g}, "
            "the time of the initial state. Pass an earlier t0, or leave that row out."
        )
    for index, start in enumerate(starts):
        dynamics.check_times(data.times[indices == index], start)
    return starts


def _by_label(given: Mapping[Label, _Value], data: Data) -> dict[str, _Value]:
    labelled = {experiment_label(label): value for label, value in given.items()}
    for label in labelled.keys() - set(data.experiments):
        raise unknown_name("experiment", label, data.experiments)
    return labelled


def _given(
    conditions: Mapping[Label, Mapping[str, Numbers]],
    data: Data,
) -> dict[str, Mapping[str, Numbers]]:
    if not all(isinstance(settings, Mapping) for settings in conditions.values()):
        raise InputError(
            'conditions must be a list of data columns, such as ["dose"], or values by experiment, '
            'such as {"low": {"dose": 1.0}, "high": {"dose": 5.0}}.'
        )
    return _by_label(conditions, data)


def _tabled(conditions: Conditions[Label] | None, data: Data) -> dict[str, dict[str, float]]:
    settings: dict[str, dict[str, float]] = {label: {} for label in data.experiments}
    indices = experiment_indices(data)
    for name, column in condition_columns(conditions, data).items():
        values = data.values[column]
        for index, label in enumerate(settings):
            rows = np.flatnonzero((indices == index) & ~np.isnan(values))
            if (other := rows[values[rows] != values[rows[:1]]]).size:
                raise InputError(
                    f"The condition {name!r} changes{in_experiment(label)}, from {values[rows[0]]:g} to "
                    f"{values[other[0]]:g} in {data.row_name(other[0])}. Name the column that tells "
                    "experiments apart with `experiment=`; for a value that varies in time, use "
                    "jx.Input."
                )
            settings[label][name] = float(values[rows[0]]) if rows.size else np.nan
    return settings


def in_experiment(label: str) -> str:
    """The words by which a message names an experiment, if there are several."""
    return f" in experiment {label!r}" if label else ""
