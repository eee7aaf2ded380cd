"""Packs experiments and measurements into the padded arrays of a `PackedProblem`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._dynamics.outputs import increment_mask
from .._linalg.arrow import Arrow
from .._model.layout import Layout, flatten, layout_and_arrays
from .equilibration import Equilibrations, slots_reaching_states
from .experiment import Experiment, Values, links_in
from .likelihood import Likelihood
from .measurements import Measurements, members
from .packed import Assignment, Experiments, PackedProblem
from .priors import Priors
from .unknowns import Box, Link

if TYPE_CHECKING:
    from .objective import Objective


class _Points(NamedTuple):
    """The times at which one experiment is observed."""

    times: np.ndarray
    overrides: list[dict[int, float | Link]]
    of_measurement: np.ndarray


def assemble(objective: "Objective", least: tuple[int, int] = (0, 0)) -> PackedProblem:
    """`least` pads to that many points and rows, so that several problems can share one shape."""
    layout, arrays = layout_and_arrays(
        objective.model if objective.wrapper is None else objective.wrapper
    )
    unknowns, experiments, measurements = (
        objective.unknowns,
        objective.experiments,
        objective.measurements,
    )
    cell = cells(measurements, len(experiments))
    points = _all_points(layout, objective)
    local, integrated = _local_unknowns(layout, experiments, points)

    def grid(column: np.ndarray, padding: float) -> Any:
        rows = max(least[1], cell[1].max(initial=-1) + 1)
        padded = np.full((len(experiments), rows, *column.shape[1:]), padding)
        padded[cell] = column
        return padded

    width = max(least[0], *(p.times.size for p in points))
    times = np.stack([np.pad(p.times, (0, width - p.times.size), mode="edge") for p in points])
    point = grid(np.zeros(len(measurements), dtype=int), 0)
    for row, own in zip(point, points):
        row[: own.of_measurement.size] = own.of_measurement
    signals = [grid(measurements.output, 0)]
    if np.any(measurements.scale_output >= 0):
        signals.append(grid(measurements.scale_output, -1))
    defaults = flatten(arrays)
    arranged: dict[str, Any] = {  # NumPy arrays stand for JAX's until they enter compiled code.
        "t0": np.array([experiment.t0 for experiment in experiments], dtype=float),
        "times": times,
        "previous": np.stack([np.maximum(np.searchsorted(row, row) - 1, 0) for row in times]),
        "unknowns": local,
        "assignment": _assignment([[e.values] for e in experiments], local, defaults, None),
        "overrides": _assignment(_overrides(experiments, points), local, defaults, width),
        "point": point,
        "output": np.stack(signals, axis=-1),
    }
    given_levels = measurements.given_levels
    likelihood = Likelihood(
        observed=grid(measurements.value, 1.0),
        present=grid(np.ones(len(measurements), dtype=bool), False),
        censored=grid(measurements.censored, 0.0) if measurements.censored.any() else None,
        known_scale=grid(measurements.weighted_scale, 1.0),
        kind=grid(measurements.kind, 0),
        level=grid(measurements.level, -1),
        distributions=measurements.distributions,
        levels=measurements.levels,
        given_levels=None if given_levels is None else grid(given_levels, 1.0),
        weights=None if measurements.weight is None else grid(measurements.weight, 1.0),
    )
    priors = {index: unknown.prior for index, unknown in enumerate(unknowns) if unknown.prior}
    return PackedProblem(
        layout=layout,
        integrated=integrated,
        all_shared=local.shape[1] == len(unknowns)
        and bool(np.all(local == np.arange(len(unknowns)))),
        arrays=arrays,
        experiments=Experiments(**arranged),
        likelihood=likelihood,
        box=Box.of(unknowns),
        terms=(*([Priors.of(priors, len(unknowns))] if priors else []), *objective.terms),
        settings=dataclasses.replace(objective.settings, steady=bool(np.isinf(times).any())),
        equilibrations=Equilibrations.of(layout, experiments, local[:, :integrated]),
        arrow=Arrow.of(local, len(unknowns)),
    )


def named_constants(
    objective: "Objective", packed: PackedProblem, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Where the `NamedConstant` value of this name stands among the assignment's and overrides' constants."""
    experiments, points = objective.experiments, _all_points(packed.layout, objective)

    def places(values: Sequence[Sequence[Values]], slots: Sequence[int], width: int) -> np.ndarray:
        found = np.zeros((len(values), width, len(slots)), dtype=bool)
        for experiment, own in enumerate(values):
            for point, entry in enumerate(own):
                found[experiment, point] = [
                    getattr(entry.get(s), "name", "") == name for s in slots
                ]
        return found

    arranged = packed.experiments
    return (
        places([[e.values] for e in experiments], arranged.assignment.slots, 1)[:, 0],
        places(_overrides(experiments, points), arranged.overrides.slots, arranged.times.shape[1]),
    )


def cells(measurements: Measurements, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each measurement lies in the arrays of shape (experiments, rows)."""
    column = np.zeros(len(measurements), dtype=int)
    for rows in members(measurements.experiment, count):
        column[rows] = np.arange(rows.size)
    return measurements.experiment, column


def _all_points(layout: Layout, objective: "Objective") -> list[_Points]:
    experiments, measurements = objective.experiments, objective.measurements
    each = members(measurements.experiment, len(experiments))
    increments = bool(increment_mask(layout).any())
    return [_points(increments, e, measurements, rows) for e, rows in zip(experiments, each)]


def _points(
    has_increments: bool, experiment: Experiment, measurements: Measurements, rows: np.ndarray
) -> _Points:
    measured = measurements.time[rows]
    extra = [experiment.t0] if has_increments or not rows.size else []
    if has_increments:
        extra += [t for t in experiment.schedule if t < measured.max(initial=experiment.t0)]
    times = np.unique(np.concatenate([measured, extra]))
    position = np.searchsorted(times, measured)
    if measurements.overrides is None:
        return _Points(times, [{} for _ in times], position)
    if measurements.predictors and rows.size:
        return _distinct_points(measured, [measurements.overrides[row] for row in rows])
    # Measurements at one time share a point unless they need different values in one slot.
    at_time: list[list[dict[int, float | Link]]] = [[{}] for _ in times]
    rank = np.zeros(rows.size, dtype=int)
    for index, row in enumerate(rows):
        needed, candidates = measurements.overrides[row], at_time[position[index]]
        fits = [all(c.get(slot, v) == v for slot, v in needed.items()) for c in candidates]
        rank[index] = [*fits, True].index(True)
        if rank[index] == len(candidates):
            candidates.append({})
        candidates[rank[index]].update(needed)
    counts = np.array([len(candidates) for candidates in at_time])
    first = np.cumsum(counts) - counts
    merged = [values for candidates in at_time for values in candidates]
    return _Points(np.repeat(times, counts), merged, first[position] + rank)


def _distinct_points(times: np.ndarray, overrides: Sequence[Values]) -> _Points:
    """Where all measurements set the same slots, sorting finds those that share a point."""
    table = np.column_stack([times, [list(values.values()) for values in overrides]])
    _, first, point = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return _Points(times[first], [dict(overrides[index]) for index in first], point.ravel())


def _overrides(experiments: Sequence[Experiment], points: Sequence[_Points]) -> list[list[Values]]:
    """Each point's values. Where it has none for a slot that others set, the experiment's hold."""
    slots = {slot for own in points for values in own.overrides for slot in values}
    inherited = [{s: v for s, v in e.values.items() if s in slots} for e in experiments]
    return [[base | values for values in own.overrides] for base, own in zip(inherited, points)]


def _local_unknowns(
    layout: Layout, experiments: Sequence[Experiment], points: Sequence[_Points]
) -> tuple[np.ndarray, int]:
    """Each experiment's unknowns, with those that reach the states first; and how many those are."""
    dynamic, leading, trailing = slots_reaching_states(layout), [], []
    for experiment, own in zip(experiments, points):
        links = [link for v in (experiment.values, *own.overrides) for link in links_in(v).items()]
        reaching = {unknown for slot, unknown in links if slot in dynamic}
        leading.append(sorted(reaching))
        trailing.append(sorted({unknown for _, unknown in links} - reaching))
    blocks = []
    for lists in (leading, trailing):
        width = max(map(len, lists))
        blocks.append(np.array([own + [-1] * (width - len(own)) for own in lists], dtype=int))
    return np.concatenate(blocks, axis=1), blocks[0].shape[1]


def _assignment(
    values: Sequence[Sequence[Values]], local: np.ndarray, defaults: np.ndarray, points: int | None
) -> Assignment:
    """From values by experiment and point. With `points=None`, that axis is dropped."""
    slots = sorted({slot for own in values for entry in own for slot in entry})
    column = {slot: index for index, slot in enumerate(slots)}
    constants = np.tile(defaults[slots], (len(values), points or 1, 1))
    sources = np.full(constants.shape, -1)
    for experiment, own in enumerate(values):
        position = {unknown: index for index, unknown in enumerate(local[experiment].tolist())}
        for point, entry in enumerate(own):
            for slot, value in entry.items():
                if isinstance(value, Link):
                    sources[experiment, point, column[slot]] = position[value.unknown]
                else:
                    constants[experiment, point, column[slot]] = value
        # Pad with the last point: at the defaults the model may be NaN, which reverse mode spreads.
        if own:
            for table in (constants[experiment], sources[experiment]):
                table[len(own) :] = table[len(own) - 1]
    linked = tuple(np.flatnonzero((sources >= 0).any(axis=(0, 1))).tolist())
    if points is None:
        constants, sources = constants[:, 0], sources[:, 0]
    return Assignment(tuple(slots), linked, constants, sources)  # pyright: ignore[reportArgumentType]
