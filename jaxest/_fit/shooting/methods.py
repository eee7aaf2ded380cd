"""The public methods `ContinuousShooting` and `MultipleShooting`."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from ..._arrays import rows_of
from ..._batch.options import Batch
from ..._dynamics.structure import structure_of, timing_fields
from ..._errors import InputError, listing, require_count, unknown_name
from ..._model.base import ODE
from ..._problem.evaluate import Evaluation
from ..._problem.objective import Objective
from ..._problem.patches import patched
from ..evaluations import evaluate_many
from ..methods import Conclusion, Method
from ..search import Start
from .conclusion import Examination
from .polish import Finish, Last, polish_segments, polish_splines, try_single_shooting, untaken
from .routes import Work, doubtful, explore, put_rows
from .schedule import FixedWeight
from .segments import SegmentRule
from .splines import SplineRule
from .survey import survey

_MAX_ITERATIONS = 1000


class _Meshed(Method):
    """What the two methods share."""

    max_iterations: int | None
    segments: int | None

    def prepare(self, problem: Objective) -> Objective:
        _require_smooth_ode(problem, type(self).__name__)
        return problem

    def conclude(self, problem: Objective, best: Finish) -> Conclusion:
        examination = self._examination(problem, problem.packed, best)
        return examination.conclusion(problem, isinstance(self, ContinuousShooting))

    def evaluations(
        self, problem: Objective, ends: Finish, patches: Any, batch: Batch
    ) -> Iterator[Evaluation]:
        single = ends.last >= Last.SINGLE
        solved = evaluate_many(problem.packed, rows_of(Start(ends.x, patches), single), batch)
        for row, plain in enumerate(single):
            if plain:
                yield next(solved)
            else:
                packed = patched(problem.packed, rows_of(patches, row))
                yield self._examination(problem, packed, rows_of(ends, row)).evaluation()[0]

    def predictions(self, objective: Objective, ends: Any, batch: Batch) -> np.ndarray:
        signals = super().predictions(objective, ends, batch)
        # One solve cannot follow a chaotic trajectory; the segments do.
        joined = (ends.last == Last.SEGMENTS) & ~np.isnan(ends.objective)
        signals[joined] = ends.segments.signals[joined][:, *objective.cells]
        return signals

    @property
    def _splines(self) -> SplineRule:
        return SplineRule(None, None, by_gaps=True)

    @property
    def _segments(self) -> SegmentRule:
        return SegmentRule(self.segments)

    def _check_counts(self) -> None:
        for name in ("max_iterations", "segments"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))

    def _work(self, problem: Objective, starts: Start, batch: Batch) -> Work:
        found = survey(problem.packed, _values(problem))
        return Work(problem.packed, found, starts, batch, self.max_iterations or _MAX_ITERATIONS)

    def _examination(self, problem: Objective, packed: Any, best: Finish) -> Examination:
        found = survey(problem.packed, _values(problem))
        return Examination(packed, found, self._splines, self._segments, best)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ContinuousShooting(_Meshed):
    """Fit cubic splines to the data, with the equations as a penalty; then polish by shooting.

    It needs no solve until it is near an optimum, so it succeeds from far poorer starts than single
    shooting. The method is that of Chung, Krueger and Pop.

    Args:
        weight: Their λ: the objective is m λ / (2 n ℓ) ‖s' - f‖² plus the negative log-likelihood,
            for m values, n splines and ℓ points. A noise level that is to be estimated is held at
            a tenth of the spread of its data. By default the weight is scaled to the problem, and
            rises until the splines obey the equations as well as they can.
        knots: How many evenly spaced knots, or their times, for not-a-knot splines. By default
            they follow the data.
        points: At how many evenly spaced times the equations are enforced, or those times. By
            default, at two Gauss points between neighbouring knots.
        polish: "single" or "multiple" shooting. `True` chooses: multiple shooting if the solution
            is sensitive to its initial state. `False` keeps the estimates of the splines.
        segments: As for `MultipleShooting`.
        max_iterations: The most iterations in each descent from one start.
    """

    weight: float | None = None
    knots: Any = None
    points: Any = None
    polish: bool | Literal["single", "multiple"] = True
    segments: int | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        self._check_counts()
        if self.weight is not None:
            number = isinstance(self.weight, numbers.Real) and not isinstance(self.weight, bool)
            if not (number and 0 < self.weight < math.inf):
                raise InputError(
                    f"weight must be a positive number; got {self.weight!r}. Leave it out to have "
                    "it chosen."
                )
        if not isinstance(self.polish, bool) and self.polish not in ("single", "multiple"):
            raise unknown_name("polish", self.polish, ("single", "multiple", "True", "False"))
        for name in ("knots", "points"):
            object.__setattr__(self, name, _count_or_times(name, getattr(self, name)))

    def prepare(self, problem: Objective) -> Objective:
        problem = super().prepare(problem)
        if not self.polish:
            _require_fixed_jumps(problem)
        return problem

    def search(self, problem: Objective, starts: Start, batch: Batch) -> Finish:
        work, fixed = self._work(problem, starts, batch), None
        if self.weight is not None:
            fixed = FixedWeight(np.asarray(float(self.weight)), np.asarray(False))
        paths = explore(work, self._splines, fixed)
        finish = Finish.of(Last.SPLINES, paths, untaken(work, self._segments, paths))
        if self.polish:
            ways = {"single": self.polish != "multiple", "multiple": self.polish != "single"}
            polish_splines(work, finish, self._splines, self._segments, **ways)
        if self.polish is True:
            try_single_shooting(work, finish, np.flatnonzero(doubtful(paths) | (finish.stop != 0)))
        return finish

    @property
    def _splines(self) -> SplineRule:
        return SplineRule(self.knots, self.points, by_gaps=self.weight is None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultipleShooting(_Meshed):
    """Solve the model in short segments that start from the data, and close the jumps between them.

    Args:
        segments: How many for each experiment. They begin at times of observation. By default
            there is one for each gap between those, or for up to four gaps if there are many.
        max_iterations: The most iterations in each descent from one start.
    """

    segments: int | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        self._check_counts()

    def search(self, problem: Objective, starts: Start, batch: Batch) -> Finish:
        work = self._work(problem, starts, batch)
        paths = explore(work, self._segments)
        finish = Finish.of(Last.SEGMENTS, untaken(work, self._splines, paths), paths)
        if (rows := np.flatnonzero(doubtful(paths))).size:
            self._restart_from_splines(work.part(rows, "splines"), finish, rows)
        polish_segments(work, finish)
        try_single_shooting(work, finish, np.flatnonzero(doubtful(paths) | (finish.stop != 0)))
        return finish

    def _restart_from_splines(self, work: Work, finish: Finish, rows: np.ndarray) -> None:
        """From a poor start, even a short segment may blow up. Splines cannot."""
        paths = explore(work, self._splines)
        other = Finish.of(Last.SPLINES, paths, untaken(work, self._segments, paths))
        polish_splines(work, other, self._splines, self._segments, single=False, multiple=True)
        better = other.segments.score < 0.999 * finish.segments.score[rows]
        better &= other.last == Last.SEGMENTS
        finish.take(rows, other, better, Last.SEGMENTS)
        put_rows(finish[-2:], rows[better], rows_of(other[-2:], better))


def _values(problem: Objective) -> np.ndarray:
    return np.array(list(problem.values.values()))


def _count_or_times(name: str, given: Any) -> int | tuple[float, ...] | None:
    if given is None or isinstance(given, numbers.Number | str):
        return None if given is None else require_count(name, given, least=5)
    try:
        times = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or times.size < 5 or not np.all(np.isfinite(times[1:] - times[:-1])):
        raise InputError(f"{name} must be a count, or a list of at least 5 times; got {given!r}.")
    if np.any(np.diff(times) <= 0):
        raise InputError(f"The times of the {name} must increase; got {given!r}.")
    return tuple(times.tolist())


def _require_smooth_ode(problem: Objective, method: str) -> None:
    packed, model = problem.packed, type(problem.model).__name__
    if not issubclass(packed.layout.kind, ODE):
        raise InputError(
            f"{method} fits a jx.ODE, and {model} is not one. Use the default method, or "
            "`jx.OneStep()` for a map."
        )
    structure = structure_of(packed.layout)
    features = {
        "doses": bool(structure.lasting),
        "events": bool(structure.events),
        "measurements at steady state": not np.all(np.isfinite(packed.experiments.times)),
    }
    if found := [name for name, present in features.items() if present]:
        raise InputError(
            f"{method} does not support {' or '.join(found)}, which this problem has. Use "
            "`jx.SingleShooting()` with several starts."
        )


def _require_fixed_jumps(problem: Objective) -> None:
    layout = problem.packed.layout
    timing = [field for field, moves in zip(layout.fields, timing_fields(layout)) if moves]
    estimated = set(problem.packed.experiments.assignment.linked_slots)
    if names := [layout.names[s] for field in timing for s in field.slots if s in estimated]:
        raise InputError(
            f"Splines cannot estimate a jump time, which {listing(names)} may move. Leave the "
            "polish on, or hold it fixed."
        )
