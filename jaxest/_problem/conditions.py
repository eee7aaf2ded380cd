"""What sets each experiment apart: the parameters that it fixes, and its initial time."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from .._arrays import Numbers
from .._dynamics.kinds import dynamics_of
from .._dynamics.outputs import increment_mask
from .._errors import InputError, listing, unknown_name
from .._model.layout import Layout, spread
from .._model.names import part_names
from .clock import Time
from .columns import match_name
from .data import Data, experiment_label
from .measurements import experiment_indices, members

Label = TypeVar("Label", bound=Hashable)
_Value = TypeVar("_Value")

Conditions = str | Iterable[str] | Mapping[Label, Mapping[str, Numbers]]
"""The names of data columns; or for each experiment, values by name."""
InitialTimes = Time | Mapping[Label, Time]
"""One time, or one for each experiment."""


def condition_columns(conditions: Conditions[Label] | None, data: Data) -> dict[str, str]:
    """The data column of each parameter that is listed as a condition."""
    if conditions is None or isinstance(conditions, Mapping):
        return {}
    columns = {}
    for name in [conditions] if isinstance(conditions, str) else conditions:
        column = match_name(str(name), data.values)
        if part_names(name)[1] in data.values and column is None:
            raise InputError(
                f"The condition {name!r} is complex. Give its two parts a column and a field each."
            )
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
            slots = _slots(layout, name)
            values = spread(name, value, len(slots))
            blanks += [(label, slot) for slot, number in zip(slots, values) if np.isnan(number)]
            by_slot[label] |= {s: n for s, n in zip(slots, values.tolist()) if not np.isnan(n)}
    return by_slot, blanks


def predictor_slots(columns: Mapping[str, str], data: Data, layout: Layout) -> dict[str, list[int]]:
    """The slots of each condition that changes within an experiment, as only a curve's may."""
    found, indices = {}, experiment_indices(data)
    for name, column in columns.items():
        values = data.values[column]
        rows = np.flatnonzero(~np.isnan(values))
        _, first, group = np.unique(indices[rows], return_index=True, return_inverse=True)
        starts = values[rows[first]][group]
        if not (changed := np.flatnonzero(values[rows] != starts)).size:
            continue
        if dynamics_of(layout).has_states or increment_mask(layout).any():
            row = int(rows[changed[0]])
            raise InputError(
                f"The condition {name!r} changes{in_experiment(data.experiments[indices[row]])}, "
                f"from {starts[changed[0]]:g} to {values[row]:g} in {data.row_name(row)}. Name the "
                "column that tells experiments apart with `experiment=`; for a value that varies "
                "in time, use jx.Input. Only a jx.Curve without increments can have further "
                "predictors."
            )
        found[name] = _slots(layout, name)
    return found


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
    given = (
        _by_label(t0, data)
        if isinstance(t0, Mapping)
        else dict.fromkeys(labels, 0 if t0 is None else t0)
    )
    if lacking := [label for label in labels if label not in given]:
        raise InputError(f"t0 has no entry for experiment {listing(lacking)}.")
    try:
        starts = [float(data.elapsed(given[label])) for label in labels]
    except InputError as error:
        raise InputError(
            f"t0 must be a number or a date, or a dict of them by experiment. {error}"
        ) from None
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
    for start, rows in zip(starts, members(indices, len(starts))):
        dynamics.check_times(data.times[rows], start)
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
    """Each experiment's value of each column. Where that changes, it is the lower median."""
    settings: dict[str, dict[str, float]] = {label: {} for label in data.experiments}
    each = members(experiment_indices(data), len(settings))
    for name, column in condition_columns(conditions, data).items():
        values = data.values[column]
        for label, rows in zip(settings, each):
            own = np.sort(values[rows][~np.isnan(values[rows])])
            settings[label][name] = float(own[(own.size - 1) // 2]) if own.size else np.nan
    return settings


def _slots(layout: Layout, name: str) -> list[int]:
    return layout.slots(match_name(name, [field.name for field in layout.fields]) or name)


def in_experiment(label: str) -> str:
    """The words by which a message names an experiment, if there are several."""
    return f" in experiment {label!r}" if label else ""
