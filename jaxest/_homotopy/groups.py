"""Problems as a shape, which several may share, and numbers with a lane for each."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._dynamics.kinds import dynamics_of
from .._errors import InputError
from .._model.layout import Layout, flatten
from .._problem.problem import Problem, objective_of
from .._problem.unknowns import Link

_MOST_LANES = 1024
"""The most problems that are solved together, which bounds the memory."""


class ObservedSeries(NamedTuple):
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


class ProblemShape(NamedTuple):
    """What problems must share to be solved together."""

    layout: Layout
    names: tuple[str, ...]
    series: tuple[ObservedSeries, ...]

    @property
    def slots(self) -> list[int]:
        """The slots that some experiment estimates."""
        return sorted({slot for series in self.series for slot, _ in series.links})


@dataclasses.dataclass(frozen=True)
class ProblemGroup:
    """Problems of one shape. The first axis of each array is the lanes."""

    shape: ProblemShape
    fixed: np.ndarray
    """The model's numbers, by experiment and slot; 0 where they are estimated."""
    measured: np.ndarray
    """The values of each series, one series after another."""
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def of_lanes(self, lanes: np.ndarray) -> "ProblemGroup":
        arrays = (self.fixed, self.measured, self.values, self.lower, self.upper)
        return ProblemGroup(self.shape, *(array[lanes] for array in arrays))

    def by_series(self) -> list[np.ndarray]:
        """The measured values of each series."""
        edges = np.cumsum([len(series.measured) for series in self.shape.series])
        return np.split(self.measured, edges[:-1], axis=1)

    def extended(self, steps: int) -> "ProblemGroup":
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


def group_problems(problems: Sequence[object]) -> Iterator[tuple[np.ndarray, ProblemGroup]]:
    """Groups of problems with one shape, and their positions."""
    groups: dict[ProblemShape, list[tuple[ArrayLike, ...]]] = {}
    for position, problem in enumerate(problems):
        shape, numbers = _read(_checked(problem))
        groups.setdefault(shape, []).append((position, *numbers))
    for shape, members in groups.items():
        for first in range(0, len(members), _MOST_LANES):
            positions, *arrays = map(np.array, zip(*members[first : first + _MOST_LANES]))
            yield positions, ProblemGroup(shape, *arrays)


def _read(problem: Problem) -> tuple[ProblemShape, tuple[ArrayLike, ...]]:
    """The shape, and one lane of each array of a `ProblemGroup`."""
    objective = objective_of(problem)
    packed = objective.packed
    data = objective.measurements
    fixed = flatten(packed.arrays)[None].repeat(len(objective.experiments), axis=0)
    series, measured = [], []
    for index, experiment in enumerate(objective.experiments):
        # A censored value is only a limit, so it gives no equation.
        rows = np.flatnonzero((data.experiment == index) & (data.censored == 0))
        steps, first = np.rint(data.time[rows]).astype(int).tolist(), round(experiment.t0)
        settings = experiment.values.items()
        for slot, value in settings:
            fixed[index, slot] = 0 if isinstance(value, Link) else value
        series.append(
            ObservedSeries(
                experiment.label,
                span=range(first, max(steps, default=first) + 1),
                measured=tuple(zip(steps, data.output[rows].tolist())),
                schedule=frozenset(map(round, experiment.schedule)).union(steps),
                links=tuple((slot, v.unknown) for slot, v in settings if isinstance(v, Link)),
            )
        )
        measured.append(data.value[rows])
    columns = zip(*((u.value, u.lower, u.upper) for u in objective.unknowns))
    shape = ProblemShape(packed.layout, problem.parameters, tuple(series))
    return shape, (fixed, np.concatenate(measured), *columns)


def _checked(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve_all takes a jx.Problem, or a list of them; got {type(problem).__name__}. Build "
            "one with `jx.Problem(model, data, estimate=...)`."
        )
    if not dynamics_of(problem.model).is_discrete:
        raise InputError(
            f"solve_all needs a discrete-time model, a jx.Map, and {type(problem.model).__name__} "
            "is not one. Use `jx.fit(problem, starts=64)` to search from many starts."
        )
    if not problem.parameters:
        raise InputError("The problem estimates nothing. Name parameters in `estimate`.")
    return problem
