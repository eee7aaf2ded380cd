"""Problems as a shape, which several may share, and numbers with a lane for each."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._model.base import Map
from .._model.layout import Layout, flatten
from .._problem.problem import Problem, objective_of
from .._problem.unknowns import Link


class Series(NamedTuple):
    """What was measured in one experiment, and when."""

    label: str
    span: range
    """The steps from the initial state to the last measurement."""
    measured: tuple[tuple[int, int], ...]
    """The step and the output of each value."""
    schedule: frozenset[int]
    """The steps between which increments count."""
    links: tuple[tuple[int, int], ...]
    """Each estimated slot of the model, with its unknown."""


class Shape(NamedTuple):
    layout: Layout
    names: tuple[str, ...]
    series: tuple[Series, ...]

    @property
    def slots(self) -> list[int]:
        """The slots that some experiment estimates."""
        return sorted({slot for series in self.series for slot, _ in series.links})


@dataclasses.dataclass(frozen=True)
class Setup:
    """The first axis of each array is the lanes."""

    shape: Shape
    fixed: np.ndarray
    """The model's numbers, by experiment and slot; 0 where they are estimated."""
    measured: np.ndarray
    """The values of each series, one series after another."""
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def of_lanes(self, lanes: np.ndarray) -> "Setup":
        arrays = (self.fixed, self.measured, self.values, self.lower, self.upper)
        return Setup(self.shape, *(array[lanes] for array in arrays))

    def by_series(self) -> list[np.ndarray]:
        """The measured values of each series."""
        edges = np.cumsum([len(series.measured) for series in self.shape.series])
        return np.split(self.measured, edges[:-1], axis=1)

    def prolonged(self, steps: int) -> "Setup":
        """With made-up values of each measured output at further steps."""
        random, longer, columns = np.random.default_rng(0), [], []
        for series, values in zip(self.shape.series, self.by_series()):
            outputs = np.array([output for _, output in series.measured], int)
            later = range(series.span.stop, series.span.stop + steps)
            added = [(step, output) for step in later for output in np.unique(outputs).tolist()]
            columns.append(values)
            for _, output in added:
                size = abs(values[:, outputs == output]).mean(axis=1, keepdims=True)
                columns.append(np.where(size > 0, size, 1) * random.uniform(0.5, 1.5))
            longer.append(
                series._replace(
                    span=range(series.span.start, later.stop),
                    measured=(*series.measured, *added),
                    schedule=series.schedule.union(later),
                )
            )
        shape = self.shape._replace(series=tuple(longer))
        return dataclasses.replace(self, shape=shape, measured=np.hstack(columns))


def setups_of(problems: Sequence[Any], most: int) -> Iterator[tuple[np.ndarray, Setup]]:
    """Groups of at most `most` problems with one shape, and their positions."""
    groups: dict[Shape, list[tuple]] = {}
    for position, problem in enumerate(problems):
        shape, numbers = _read(problem)
        groups.setdefault(shape, []).append((position, *numbers))
    for shape, members in groups.items():
        for first in range(0, len(members), most):
            positions, *arrays = map(np.array, zip(*members[first : first + most]))
            yield positions, Setup(shape, *arrays)


def _read(problem: Any) -> tuple[Shape, tuple[Any, ...]]:
    _require_map(problem)
    parts = objective_of(problem)
    packed = parts.packed
    data = parts.measurements
    fixed = flatten(packed.arrays)[None].repeat(len(parts.experiments), axis=0)
    series, measured = [], []
    for index, experiment in enumerate(parts.experiments):
        # A censored value is only a limit, so it gives no equation.
        rows = np.flatnonzero((data.experiment == index) & (data.censored == 0))
        steps, first = np.rint(data.time[rows]).astype(int).tolist(), round(experiment.t0)
        settings = experiment.values.items()
        for slot, value in settings:
            fixed[index, slot] = 0 if isinstance(value, Link) else value
        series.append(
            Series(
                experiment.label,
                span=range(first, max(steps, default=first) + 1),
                measured=tuple(zip(steps, data.output[rows].tolist())),
                schedule=frozenset(map(round, experiment.schedule)).union(steps),
                links=tuple((slot, v.unknown) for slot, v in settings if isinstance(v, Link)),
            )
        )
        measured.append(data.value[rows])
    columns = zip(*((u.value, u.lower, u.upper) for u in parts.unknowns))
    shape = Shape(packed.layout, problem.parameters, tuple(series))
    return shape, (fixed, np.concatenate(measured), *columns)


def _require_map(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve_all takes a jx.Problem, or a list of them; got {type(problem).__name__}. Build "
            "one with `jx.Problem(model, data, estimate=...)`."
        )
    if not isinstance(problem.model, Map):
        raise InputError(
            f"solve_all needs a discrete-time model, a jx.Map, and {type(problem.model).__name__} "
            "is not one. Use `jx.fit(problem, starts=64)` to search from many starts."
        )
    if not problem.parameters:
        raise InputError("The problem estimates nothing. Name parameters in `estimate`.")
