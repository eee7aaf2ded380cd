"""From the arguments of `Problem` to its `Objective`."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from .._arrays import is_traced
from .._dynamics import calls
from .._dynamics.pointwise import require_pointwise
from .._errors import InputError, listing
from .._integrate.settings import Settings
from .._model.base import Model
from .._model.layout import flatten, layout_and_arrays
from .._simulate.options import unused_solver_options
from .columns import NoiseModels, match_columns, noise_by_output, noise_columns, row_weights
from .complex_values import real_columns_for
from .conditions import (
    Conditions,
    InitialTimes,
    Label,
    condition_columns,
    in_experiment,
    initial_times,
    predictor_slots,
    read_conditions,
)
from .data import Data, experiment_label
from .experiment import Experiment
from .measurements import Measurements, experiment_indices, measure, members
from .objective import Objective
from .penalties import Penalties, with_penalties
from .predictors import with_predictors
from .unknowns import Estimate, resolve


def read_objective(
    model: Model,
    data: Data,
    *,
    estimate: Estimate | None,
    noise: NoiseModels | None,
    t0: InitialTimes[Label] | None,
    conditions: Conditions[Label] | None,
    penalties: Penalties | None,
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
    given_data, data = data, real_columns_for(data, outputs)
    set_by_columns = condition_columns(conditions, data)
    reserved = {*set_by_columns.values(), *noise_columns(noises, data, outputs)}
    predictors = predictor_slots(set_by_columns, data, layout)
    require_pointwise(layout, frozenset().union(*predictors.values()))
    columns, unused = match_columns(data, outputs, reserved)
    given, blanks = read_conditions(conditions, data, layout)
    passed_over = layout.complex_fields() if estimate is None else []
    if estimate is None:
        conditioned = set.intersection(*map(set, given.values())).union(slot for _, slot in blanks)
        estimate = [layout.names[slot] for slot in layout.select(None) if slot not in conditioned]
    unknowns, links = resolve(estimate, layout, flatten(arrays), given)
    for label, slot in blanks:
        if slot not in links[label]:
            raise InputError(
                f"The condition {layout.names[slot]!r} has no value{in_experiment(label)}. Fill it "
                "in, or name it in `estimate` to have it estimated there."
            )
    each = members(experiment_indices(data), len(given))
    experiments = [
        Experiment(label, start, given[label] | links[label], data.times[rows].tolist())
        for label, start, rows in zip(given, initial_times(t0, data, layout), each)
    ]
    weights = row_weights(data, columns, noises)
    measurements = measure(data, columns, outputs, noises, weights)
    measurements = with_predictors(measurements, data, set_by_columns, predictors)
    _check_increments(model, data, outputs, measurements, experiments)
    notes = [
        *_notes(model, data, columns, unused, weights),
        *map(_held_for_being_complex, passed_over),
        *unused_solver_options(layout, settings),
    ]
    by_index = {outputs.index(output): column for output, column in columns.items()}
    objective = Objective(
        model,
        given_data,
        unknowns,
        experiments,
        measurements,
        settings,
        notes=notes,
        columns=by_index,
    )
    options = {"estimate": estimate, "noise": noise, "penalties": penalties, "settings": settings}
    read = functools.partial(read_objective, model, **options)
    by_experiment = {"t0": t0, "conditions": conditions}
    reader = functools.partial(_reread, read, frozenset(data.experiments), by_experiment)
    return dataclasses.replace(with_penalties(objective, penalties), reader=reader)


def _reread(
    read: Callable[..., Objective],
    labels: frozenset[str],
    options: Mapping[str, object],
    data: Data,
) -> Objective:
    """Other data may hold fewer of the experiments, whose entries in the options are dropped."""
    gone = labels.difference(getattr(data, "experiments", ()))

    def remaining(option: object) -> object:
        if not isinstance(option, Mapping):
            return option
        return {label: own for label, own in option.items() if experiment_label(label) not in gone}

    return read(data, **{name: remaining(option) for name, option in options.items()})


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
            f"{data.row_name(int(measured.row[empty[0]]))} is measured at t0, so it covers no time. Pass "
            "the start of its interval as t0."
        )


def _held_for_being_complex(name: str) -> str:
    return (
        f"{name!r} is complex, so it is held fixed. To estimate it, give each part a field, as in "
        "`self.re + 1j * self.im`."
    )


def _notes(
    model: Model,
    data: Data,
    columns: Mapping[str, str],
    unused: Sequence[str],
    weights: Mapping[str, np.ndarray],
) -> Iterator[str]:
    if unused:
        yield f"No output matches the data column {listing(unused)}, so it is not used."
    unweighted = [(own == 0) & ~np.isnan(data.values[columns[o]]) for o, own in weights.items()]
    if count := int(np.sum(unweighted)):
        yield f"Values of weight 0 are left out, and give no degrees of freedom: {count} in all."
    measured = [name for name in calls.increment_names(model) if name in columns]
    if gaps := [name for name in measured if np.isnan(data.values[columns[name]][1:]).any()]:
        yield (
            f"The increment {listing(gaps)} has missing values. Each value is taken to count from "
            "the row before it, also where that row's value is missing."
        )
