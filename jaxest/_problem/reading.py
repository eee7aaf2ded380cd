"""From the arguments of `Problem` to its parts."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._arrays import is_traced
from .._dynamics import calls
from .._errors import InputError, listing
from .._integrate.settings import Settings
from .._model.base import Model
from .._model.layout import flatten, layout_and_arrays
from . import penalties as penalising
from .conditions import condition_columns, initial_times, read_conditions, without_experiments
from .data import Data
from .experiment import Experiment
from .measurements import (
    Measurements,
    experiment_indices,
    match_columns,
    measure,
    noise_by_output,
    scale_columns,
)
from .objective import Objective
from .unknowns import resolve


def read_parts(
    model: Model,
    data: Data,
    *,
    estimate: Any,
    noise: Any,
    t0: Any,
    conditions: Any,
    penalties: Any,
    settings: Settings,
) -> Objective:
    layout, arrays = layout_and_arrays(model)
    if not isinstance(data, Data):
        raise InputError(
            f"data must be a jx.Data; got {type(data).__name__}. Read a file or a DataFrame with "
            '`jx.read_data(source, time="...")`, or use `jx.Data(times, {"x": values})`.'
        )
    if is_traced(arrays):
        raise InputError("Build the Problem outside JAX transforms, and pass values to its `nll`.")
    outputs = calls.output_names(layout)
    noises = noise_by_output(noise, outputs)
    reserved = {
        *condition_columns(conditions, data).values(),
        *scale_columns(noises, data, outputs),
    }
    columns, unused = match_columns(data, outputs, reserved)
    given, blanks = read_conditions(conditions, data, layout)
    if estimate is None:
        conditioned = set.intersection(*map(set, given.values())).union(slot for _, slot in blanks)
        estimate = [layout.names[slot] for slot in layout.select(None) if slot not in conditioned]
    unknowns, links = resolve(estimate, layout, flatten(arrays), given)
    for label, slot in blanks:
        if slot not in links[label]:
            where = f" in experiment {label!r}" if label else ""
            raise InputError(
                f"The condition {layout.names[slot]!r} has no value{where}. Fill it in, or name it "
                "in `estimate` to have it estimated there."
            )
    indices = experiment_indices(data)
    experiments = [
        Experiment(label, start, given[label] | links[label], data.times[indices == index].tolist())
        for index, (label, start) in enumerate(zip(given, initial_times(t0, data, layout)))
    ]
    measurements = measure(data, columns, outputs, noises)
    _check_increments(model, data, outputs, measurements, experiments)
    notes = list(_notes(model, data, columns, unused))
    by_index = {outputs.index(output): column for output, column in columns.items()}
    parts = Objective(
        model, data, unknowns, experiments, measurements, settings, notes=notes, columns=by_index
    )
    options = {"estimate": estimate, "noise": noise, "penalties": penalties, "settings": settings}
    reader = functools.partial(_reread, model, frozenset(data.experiments), t0, conditions, options)
    return dataclasses.replace(penalising.apply(penalties, parts), reader=reader)


def _reread(
    model: Model, labels: frozenset[str], t0: Any, conditions: Any, options: Any, data: Data
) -> Objective:
    """Other data may hold fewer of the experiments."""
    gone = labels.difference(getattr(data, "experiments", ()))
    t0, conditions = without_experiments(t0, gone), without_experiments(conditions, gone)
    return read_parts(model, data, t0=t0, conditions=conditions, **options)


def _check_increments(
    model: Model,
    data: Data,
    outputs: Sequence[str],
    measured: Measurements,
    experiments: Sequence[Experiment],
) -> None:
    counted = np.isin(outputs, calls.increment_names(model))[measured.output]
    t0 = np.array([experiment.t0 for experiment in experiments])[measured.experiment]
    if (empty := np.flatnonzero(counted & (measured.time == t0) & (measured.value != 0))).size:
        raise InputError(
            f"The increment {outputs[int(measured.output[empty[0]])]!r} in "
            f"{data.row_name(measured.row[empty[0]])} is measured at t0, so it covers no time. Pass "
            "the start of its interval as t0."
        )


def _notes(
    model: Model, data: Data, columns: Mapping[str, str], unused: Sequence[str]
) -> Iterator[str]:
    if unused:
        yield f"No output matches the data column {listing(unused)}, so it is not used."
    measured = [name for name in calls.increment_names(model) if name in columns]
    if gaps := [name for name in measured if np.isnan(data.values[columns[name]][1:]).any()]:
        yield (
            f"The increment {listing(gaps)} has missing values. Each value is taken to count from "
            "the row before it, also where that row's value is missing."
        )
