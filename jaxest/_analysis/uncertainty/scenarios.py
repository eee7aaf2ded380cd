"""Builds the problem whose "measurements" are the values that `predict` is asked for."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Numbers
from ..._dynamics.outputs import increment_mask
from ..._errors import InputError, listing, unknown_name
from ..._model.layout import spread
from ..._problem.clock import Times
from ..._problem.data import experiment_label
from ..._problem.experiment import Experiment, Values
from ..._problem.measurements import Measurements, experiment_indices
from ..._problem.objective import Objective
from ..._problem.predictors import held_at_medians
from ..._problem.unknowns import Link
from ..points import prediction_points

Label: TypeAlias = str | int | float
Labels: TypeAlias = Label | Iterable[Label]
Changes: TypeAlias = Mapping[str, Numbers]
"""New values for some of the model's parameters, by name."""

_DEFAULT_POINTS = 201
_LONGEST_SETTING = 60
"""The most characters that one condition adds to a label."""
_EXAMPLE = '{"dose": 5.0}, or several by label, such as {"low": {"dose": 1}, "high": {"dose": 5}}'


class Scenario(NamedTuple):
    """An experiment to predict: one of the fit's, with any changes."""

    label: str
    base: int
    """The index of the fit's experiment that it starts from."""
    changes: Changes
    base_is_default: bool
    """Whether the user left that choice to jaxest."""


class PredictionGrid(NamedTuple):
    objective: Objective
    nearest: np.ndarray
    """For each value, the measurement whose noise it has; -1 if its output was never measured."""
    warnings: list[str]
    as_measured: list[str]
    """The experiments that are predicted under the conditions of their data."""


def choose_scenarios(
    objective: Objective,
    experiment: Labels | None,
    conditions: Changes | Mapping[Label, Changes] | None,
) -> list[Scenario]:
    labels = objective.labels
    given = labels if experiment is None else np.atleast_1d(np.array(experiment, object))
    wanted = list(dict.fromkeys(map(experiment_label, given)))
    for label in wanted or [experiment]:
        if label not in labels:
            raise unknown_name("experiment", label, labels)
    if conditions is None:
        return [Scenario(label, labels.index(label), {}, False) for label in wanted]
    if experiment is not None and len(wanted) > 1:
        raise InputError(f"New conditions start from one experiment; got {listing(wanted)}.")
    scenarios = []
    for label, changes in _labelled(conditions).items():
        base = labels.index(label if label in wanted else wanted[0])
        scenarios.append(Scenario(label, base, changes, experiment is None and label not in wanted))
    return scenarios


def build_grid(
    objective: Objective, scenarios: list[Scenario], times: Times | None
) -> PredictionGrid:
    measured = objective.measurements
    experiments, blocks, overrides, warnings, sliced = [], [], [], [], []
    asked = None if times is None else _given_times(objective, times)
    for index, scenario in enumerate(scenarios):
        base = objective.experiments[scenario.base]
        points = prediction_points(objective, scenario.base, asked, scenario.changes)
        own = _default_times(objective, scenario.base) if points.times is None else points.times
        objective.dynamics.check_times(own, base.t0)
        changed = _changed_slots(objective, base.values, points.other_changes)
        if points.held:
            sliced.append(scenario.label)
            warnings.append(held_at_medians(points.held, "Set it with `conditions=`."))
        # In a forecast, the first increment counts from the end of the data.
        last = max([*base.schedule, *measured.time[measured.experiment == scenario.base], base.t0])
        schedule = [last] if last < own.min() else []
        experiments.append(
            Experiment(scenario.label, base.t0, {**base.values, **changed}, schedule)
        )
        warnings += _warnings(objective, scenario, changed)
        for output in _outputs(objective, scenario.base):
            nearest = _own_or_nearest(objective, scenario.base, output, own)
            blocks.append((np.full(own.size, index), own, np.full(own.size, output), nearest))
            if measured.predictors:
                overrides += points.overrides(measured.predictors, own.size)
            elif measured.overrides is not None:
                tables = (measured.overrides[row] if row >= 0 else {} for row in nearest)
                overrides += [_changed_overrides(objective, t, scenario.changes) for t in tables]
    experiment, time, output, nearest = map(np.concatenate, zip(*blocks))
    placed = {"experiment": experiment, "time": time, "output": output}
    values = dataclasses.replace(measured.select(nearest), overrides=overrides or None, **placed)
    grid = dataclasses.replace(objective, experiments=experiments, measurements=values, terms=())
    as_measured = [s.label for s in scenarios if not s.changes and s.label not in sliced]
    return PredictionGrid(grid, nearest, list(dict.fromkeys(warnings)), as_measured)


def _labelled(conditions: Changes | Mapping[Label, Changes]) -> dict[str, Changes]:
    if isinstance(conditions, Mapping) and conditions:
        nested = {experiment_label(k): v for k, v in conditions.items() if isinstance(v, Mapping)}
        plain = {str(k): v for k, v in conditions.items() if not isinstance(v, Mapping)}
        if not plain:
            return nested
        if not nested:
            return {", ".join(_setting(name, value) for name, value in plain.items()): plain}
    raise InputError(f"conditions must be values by name, such as {_EXAMPLE}; got {conditions!r}.")


def _setting(name: str, value: Numbers) -> str:
    text = f"{name} = {value}"
    return text if len(text) <= _LONGEST_SETTING and "\n" not in text else f"{name} as given"


def _changed_slots(objective: Objective, values: Values, changes: Changes) -> dict[int, float]:
    """The slots that `changes` sets in an experiment with these values, and their numbers."""
    changed = {}
    for name, value in changes.items():
        slots = _slots(objective, values, name)
        numbers = spread(name, value, len(slots) or 1).tolist()
        if not np.isfinite(numbers).all():
            raise InputError(f"The condition {name!r} must be finite; got {value!r}.")
        changed |= zip(slots, numbers)
    return changed


def _changed_overrides(objective: Objective, overrides: Values, changes: Changes) -> Values:
    changed = _changed_slots(objective, overrides, changes)
    return {slot: changed.get(slot, value) for slot, value in overrides.items()}


def _slots(objective: Objective, values: Values, name: str) -> list[int]:
    """An estimated or named value may fill slots of other names, as a PEtab parameter does."""

    def name_of(value: float | Link) -> str | None:
        if isinstance(value, Link):
            return objective.unknowns[value.unknown].name
        return getattr(value, "name", None)

    layout = objective.packed.layout
    if name in objective.constants or name in objective.parameters:
        filled = [slot for slot, value in values.items() if name_of(value) == name]
        if filled or name not in layout.names:
            return filled
    return layout.slots(name)


def _warnings(
    objective: Objective, scenario: Scenario, changed: Mapping[int, float]
) -> Iterator[str]:
    base, measured = objective.experiments[scenario.base], objective.measurements
    if scenario.base_is_default:
        tables = [experiment.values for experiment in objective.experiments]
        varied = {s for own in tables for s in own if any(t.get(s) != own[s] for t in tables)}
        varied -= {slot for slots in measured.predictors.values() for slot in slots}
        if taken := [objective.packed.layout.names[s] for s in sorted(varied - changed.keys())]:
            yield (
                f"{scenario.label!r} takes {listing(taken)} from experiment {base.label!r}. Choose "
                "another with `experiment=`."
            )
    rows = np.flatnonzero(measured.experiment == scenario.base).tolist()
    tables = [base.values, *(measured.overrides[row] for row in rows if measured.overrides)]
    for name in scenario.changes:
        if not any(_slots(objective, values, name) for values in tables):
            yield f"The condition {name!r} sets nothing in experiment {base.label!r}."


def _given_times(objective: Objective, times: Times) -> np.ndarray:
    given = np.atleast_1d(objective.data.elapsed(times))
    if given.ndim > 1 or not given.size:
        raise InputError(f"times must be a non-empty list of times; its shape is {given.shape}.")
    return given


def _default_times(objective: Objective, index: int) -> np.ndarray:
    base, measured = objective.experiments[index], objective.measurements
    own = np.union1d(measured.time[measured.experiment == index], base.schedule)
    finite = own[np.isfinite(own)]
    # An increment counts from the time before it, so other times would change its meaning.
    if increment_mask(objective.packed.layout).any() or not finite.size:
        return own
    first = base.t0 if objective.dynamics.has_states else finite.min()
    grid = objective.dynamics.grid(first, finite.max(), _DEFAULT_POINTS)
    return np.union1d(grid, own[np.isinf(own)])


def _outputs(objective: Objective, base: int) -> list[int]:
    """All but noise levels. Where each measurement defines its own output, only the measured."""
    measured = objective.measurements
    if not objective.columns:
        return np.unique(measured.output[measured.experiment == base]).tolist()
    noise = set(measured.scale_output.tolist()) - set(measured.output.tolist())
    return [index for index in range(len(objective.output_names)) if index not in noise]


def _own_or_nearest(objective: Objective, base: int, output: int, times: np.ndarray) -> np.ndarray:
    """At the times of the data each value has its own row's noise, which replicates may not share."""
    measured, data = objective.measurements, objective.data
    nearest = _nearest(measured, base, output, times)
    rows = np.flatnonzero(experiment_indices(data) == base)
    if objective.columns and np.array_equal(times, data.times[rows]):
        own = np.flatnonzero((measured.experiment == base) & (measured.output == output))
        nearest[np.searchsorted(rows, measured.row[own])] = own
    return nearest


def _nearest(measured: Measurements, base: int, output: int, times: np.ndarray) -> np.ndarray:
    """The measurement of this output nearest in time, from this experiment if it has any."""
    rows = np.flatnonzero(measured.output == output)
    if not rows.size:
        return np.full(times.size, -1)
    if (own := rows[measured.experiment[rows] == base]).size:
        rows = own
    rows = rows[np.argsort(measured.time[rows], kind="stable")]
    # A steady state's time is infinite, which has no midpoint with another.
    sorted_times = np.minimum(measured.time[rows], 1e300)
    return rows[np.searchsorted((sorted_times[1:] + sorted_times[:-1]) / 2, times)]
