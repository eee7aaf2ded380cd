"""Builds the problem whose "measurements" are the values that `predict` is asked for."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import as_floats
from ..._dynamics import calls
from ..._dynamics.kinds import dynamics_of
from ..._dynamics.outputs import increment_mask
from ..._errors import InputError, listing, unknown_name
from ..._model.base import Curve, Map
from ..._model.layout import Layout, layout_and_arrays, spread
from ..._problem.data import experiment_label
from ..._problem.experiment import Experiment, Values
from ..._problem.measurements import Measurements
from ..._problem.objective import Objective
from ..._problem.unknowns import Link

_DEFAULT_POINTS = 201
_EXAMPLE = '{"dose": 5.0}, or several by label, such as {"low": {"dose": 1}, "high": {"dose": 5}}'


class Scenario(NamedTuple):
    label: str
    base: int
    """The index of the fit's experiment that it starts from."""
    changes: Mapping[str, Any]


class Grid(NamedTuple):
    problem: Objective
    like: np.ndarray
    """For each value, the measurement whose noise it has; -1 if its output was never measured."""


def choose_scenarios(parts: Objective, experiments: Any, conditions: Any) -> list[Scenario]:
    labels = [experiment.label for experiment in parts.experiments]
    wanted = labels if experiments is None else np.atleast_1d(np.array(experiments, object))
    wanted = list(dict.fromkeys(map(experiment_label, wanted)))
    for label in [label for label in wanted if label not in labels] if wanted else [experiments]:
        raise unknown_name("experiment", label, labels)
    if conditions is None:
        return [Scenario(label, labels.index(label), {}) for label in wanted]
    if experiments is not None and len(wanted) > 1:
        raise InputError(f"New conditions start from one experiment; got {listing(wanted)}.")

    def base(label: str) -> int:
        return labels.index(label if label in wanted else wanted[0])

    return [Scenario(label, base(label), own) for label, own in _labelled(conditions).items()]


def borrowing_warnings(parts: Objective, scenarios: list[Scenario]) -> Iterator[str]:
    """What differs among the fit's experiments, and a new one takes from the first unasked."""
    layout, tables = layout_and_arrays(parts.model)[0], [e.values for e in parts.experiments]
    varied = {s for own in tables for s in own if any(t.get(s) != own[s] for t in tables)}
    for scenario in scenarios:
        base = parts.experiments[scenario.base]
        values = _changed(parts, layout, base.values, scenario.changes, True)
        given = {slot for name in scenario.changes for slot in _slots(parts, layout, values, name)}
        left = [
            slot for slot in sorted(varied - given) if values.get(slot) is base.values.get(slot)
        ]
        if left and scenario.label != base.label:
            yield (
                f"{scenario.label!r} takes {listing(layout.names[slot] for slot in left)} from "
                f"experiment {base.label!r}. Choose another with `experiments=`."
            )


def build_grid(problem: Objective, scenarios: list[Scenario], times: Any) -> Grid:
    parts, layout = problem, layout_and_arrays(problem.model)[0]
    measured = parts.measurements
    experiments, blocks, overrides = [], [], []
    for index, scenario in enumerate(scenarios):
        base = parts.experiments[scenario.base]
        own = (
            _default_times(layout, base, measured, scenario.base)
            if times is None
            else _given(times)
        )
        dynamics_of(layout).check_times(own, base.t0)
        values = _changed(parts, layout, base.values, scenario.changes, True)
        # In a forecast, the first increment counts from the end of the data.
        last = max([*base.schedule, *measured.time[measured.experiment == scenario.base], base.t0])
        schedule = [last] if last < own.min() else []
        experiments.append(Experiment(scenario.label, base.t0, values, schedule))
        for output in _outputs(parts, layout, scenario.base):
            like = _nearest(measured, scenario.base, output, own)
            blocks.append((np.full(own.size, index), own, np.full(own.size, output), like))
            if measured.overrides is not None:
                tables = (measured.overrides[row] if row >= 0 else {} for row in like)
                overrides += [_changed(parts, layout, t, scenario.changes, False) for t in tables]
    experiment, time, output, like = map(np.concatenate, zip(*blocks))
    copied = {k: v[like] for k, v in vars(measured).items() if isinstance(v, np.ndarray)}
    placed = {"experiment": experiment, "time": time, "output": output}
    grid = dataclasses.replace(measured, overrides=overrides or None, **(copied | placed))
    parts = dataclasses.replace(parts, experiments=experiments, measurements=grid, terms=())
    return Grid(parts, like)


def _labelled(conditions: Any) -> dict[str, Mapping[str, Any]]:
    if isinstance(conditions, Mapping) and conditions:
        nested = [isinstance(value, Mapping) for value in conditions.values()]
        if all(nested):
            return {experiment_label(label): own for label, own in conditions.items()}
        if not any(nested):
            return {", ".join(f"{k} = {v}" for k, v in conditions.items()): conditions}
    raise InputError(f"conditions must be values by name, such as {_EXAMPLE}; got {conditions!r}.")


def _changed(
    parts: Objective, layout: Layout, values: Values, changes: Mapping[str, Any], whole: bool
) -> Values:
    """With `whole` false, only slots that `values` already holds are set."""
    changed = dict(values)
    for name, value in changes.items():
        slots = _slots(parts, layout, values, name)
        numbers = spread(name, value, len(slots) or 1).tolist()
        if not np.isfinite(numbers).all():
            raise InputError(f"The condition {name!r} must be finite; got {value!r}.")
        changed |= {s: number for s, number in zip(slots, numbers) if whole or s in values}
    return changed


def _slots(parts: Objective, layout: Layout, values: Values, name: str) -> list[int]:
    """An estimated or named value may fill slots of other names, as a PEtab parameter does."""

    def name_of(value: Any) -> str | None:
        linked = isinstance(value, Link)
        return parts.unknowns[value.unknown].name if linked else getattr(value, "name", None)

    if name in parts.constants or name in (unknown.name for unknown in parts.unknowns):
        filled = [slot for slot, value in values.items() if name_of(value) == name]
        if filled or name not in layout.names:
            return filled
    return layout.slots(name)


def _given(times: Any) -> np.ndarray:
    try:
        given = np.atleast_1d(np.asarray(as_floats(times)))
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be numbers: {error}") from None
    if given.ndim > 1 or not given.size:
        raise InputError(f"times must be a non-empty list of times; its shape is {given.shape}.")
    return given


def _default_times(layout: Layout, base: Experiment, measured: Measurements, index: int) -> Any:
    own = np.union1d(measured.time[measured.experiment == index], base.schedule)
    finite = own[np.isfinite(own)]
    # An increment counts from the time before it, so other times would change its meaning.
    if increment_mask(layout).any() or not finite.size:
        return own
    first = finite.min() if issubclass(layout.kind, Curve) else base.t0
    if issubclass(layout.kind, Map):
        return np.arange(first, finite.max() + 0.5)
    return np.union1d(np.linspace(first, finite.max(), _DEFAULT_POINTS), own[np.isinf(own)])


def _outputs(parts: Objective, layout: Layout, base: int) -> list[int]:
    """All but noise levels. Where each measurement defines its own output, only the measured."""
    measured = parts.measurements
    if not parts.columns:
        return np.unique(measured.output[measured.experiment == base]).tolist()
    noise = set(measured.scale_output.tolist()) - set(measured.output.tolist())
    return [index for index in range(len(calls.output_names(layout))) if index not in noise]


def _nearest(measured: Measurements, base: int, output: int, times: np.ndarray) -> np.ndarray:
    """The measurement of this output nearest in time, from this experiment if it has any."""
    rows = np.flatnonzero(measured.output == output)
    if not rows.size:
        return np.full(times.size, -1)
    if (own := rows[measured.experiment[rows] == base]).size:
        rows = own
    rows = rows[np.argsort(measured.time[rows], kind="stable")]
    sorted_times = np.minimum(measured.time[rows], 1e300)
    return rows[np.searchsorted((sorted_times[1:] + sorted_times[:-1]) / 2, times)]
