"""The public methods `ContinuousShooting` and `MultipleShooting`."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Literal

import numpy as np

from ..._arrays import as_floats, rows_of
from ..._batch import Batch
from ..._dynamics.structure import structure_of
from ..._errors import InputError, listing, require_count, unknown_name
from ..._optimise.cost import Stop
from ..._problem.evaluate import Evaluation
from ..._problem.objective import Objective
from ..._problem.patches import Patch, patched
from ..evaluations import evaluate_many
from ..methods import Conclusion, Method, unused_derivatives
from ..search import End, Start
from . import polish
from .conclusion import ShootingEnd
from .meshed import distinct_meshes
from .polish import Finisher
from .restarts import is_doubtful
from .run import Discretisation, ShootingRun
from .schedule import FixedWeight
from .segments import SegmentMesher
from .spline_mesher import SplineMesher
from .traits import probe_model, probe_timing

_MAX_ITERATIONS = 1000


class _MeshMethod(Method):
    """What the two methods share."""

    max_iterations: int | None
    segments: int | None

    def __post_init__(self) -> None:
        for name in ("max_iterations", "segments"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))

    def prepare(self, objective: Objective) -> Objective:
        _require_ode(objective, type(self).__name__)
        return objective

    def conclude(self, objective: Objective, best: End) -> Conclusion:
        end = ShootingEnd(objective.packed, self._meshers(objective), best.x, best.details)
        return end.conclusion(objective, isinstance(self, ContinuousShooting))

    def evaluations(
        self, objective: Objective, ends: End, patches: Patch | None, batch: Batch
    ) -> Iterator[Evaluation]:
        single, meshers = ends.details.finisher >= Finisher.SINGLE, self._meshers(objective)
        solved = evaluate_many(objective.packed, rows_of(Start(ends.x, patches), single), batch)
        for row, x in enumerate(ends.x):
            if single[row]:
                yield next(solved)
            else:
                packed = patched(objective.packed, rows_of(patches, row))
                yield ShootingEnd(packed, meshers, x, rows_of(ends.details, row)).evaluation()[0]

    def predictions(self, objective: Objective, ends: End, batch: Batch) -> np.ndarray:
        signals = super().predictions(objective, ends, batch)
        # One solve cannot follow a chaotic trajectory; the segments do.
        joined = (ends.details.finisher == Finisher.SEGMENTS) & ~np.isnan(ends.objective)
        signals[joined] = ends.details.segments.signals[joined][:, *objective.cells]
        return signals

    def _spline_mesher(self) -> SplineMesher:
        return SplineMesher(None, None, by_gaps=True)

    def _meshers(self, objective: Objective) -> Discretisation:
        traits = probe_model(objective.packed, objective.nominal)
        timing = probe_timing(objective.packed, objective.nominal)
        splines = dataclasses.replace(self._spline_mesher(), timing=timing)
        moves_doses = splines.held is not None and structure_of(objective.packed.layout).lasting
        return Discretisation(traits, splines, SegmentMesher(self.segments, bool(moves_doses)))

    def _run(self, objective: Objective, starts: Start, batch: Batch) -> ShootingRun:
        limit = self.max_iterations or _MAX_ITERATIONS
        packed, meshers = objective.packed, self._meshers(objective)
        if meshers.splines.timing is not None:
            cases = [(packed, None), *distinct_meshes(packed, starts, meshers.splines)[0]]
            meshers = meshers._replace(splines=meshers.splines.sized_for(cases))
        rows = np.arange(len(starts.x))
        return ShootingRun(packed, meshers, starts, batch, limit, rows, np.zeros(rows.size, bool))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ContinuousShooting(_MeshMethod):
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
        segments: As for `MultipleShooting`, for a polish by that method.
        max_iterations: The most iterations in each descent from one start. The default is 1,000.

    Example:
        >>> import jaxest as jx
        >>> class Decay(jx.ODE):
        ...     states = ("x",)
        ...     k: float = 5.0
        ...     y0: float = 1.0
        ...     def vector_field(self, t, y):
        ...         return -self.k * y
        >>> data = jx.Data([0, 1, 2, 3, 4], {"x": [10.1, 6.0, 3.8, 2.1, 1.4]})
        >>> fit = jx.fit(jx.Problem(Decay(), data), method=jx.ContinuousShooting())
        >>> round(fit.estimates["k"], 2)
        0.5
    """

    weight: float | None = None
    knots: int | Sequence[float] | np.ndarray | None = None
    points: int | Sequence[float] | np.ndarray | None = None
    polish: bool | Literal["single", "multiple"] = True
    segments: int | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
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

    def prepare(self, objective: Objective) -> Objective:
        objective = super().prepare(objective)
        if _has_events(objective):
            raise InputError(
                "ContinuousShooting does not support events, which this problem has, since splines "
                "must know in advance when a state jumps. Use `jx.MultipleShooting()`; or, for an "
                "amount that is added at a known time, a `jx.Dose`."
            )
        if not self.polish:
            _require_fixed_jumps(objective)
        return objective

    def search(self, objective: Objective, starts: Start, batch: Batch) -> End:
        run, fixed = self._run(objective, starts, batch), None
        if self.weight is not None:
            fixed = FixedWeight(np.asarray(float(self.weight)), positive=np.asarray(False))
        ends = polish.fit_splines(run, fixed)
        if self.polish:
            single, multiple = self.polish != "multiple", self.polish != "single"
            polish.polish_splines(run, ends, single=single, multiple=multiple)
        if self.polish is True:
            polish.try_single_shooting(run, ends, is_doubtful(ends.details.splines))
        ends.stop[run.unfinished] = Stop.OUT_OF_TIME
        if np.isnan(ends.objective).all():  # With no time for any polish, the splines must do.
            ends.objective[run.unfinished] = ends.details.splines.objective[run.unfinished]
        return ends

    @property
    def reaches_optimum(self) -> bool:
        return bool(self.polish)

    def unused_options(self, objective: Objective) -> Iterator[str]:
        if not self.polish:
            yield from unused_derivatives(objective, "splines without a polish need no solve")
        if self.segments is not None and self.polish in (False, "single"):
            yield f"segments={self.segments} had no effect on the search, since polish={self.polish!r}."

    def _spline_mesher(self) -> SplineMesher:
        return SplineMesher(self.knots, self.points, by_gaps=self.weight is None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultipleShooting(_MeshMethod):
    """Solve the model in short segments that start from the data, and close the jumps between them.

    Args:
        segments: How many for each experiment. They begin at times of observation. By default
            there is one for each gap between those, or for up to four gaps if there are many.
        max_iterations: The most iterations in each descent from one start. The default is 1,000.

    Example:
        >>> import jaxest as jx
        >>> class Decay(jx.ODE):
        ...     states = ("x",)
        ...     k: float = 5.0
        ...     y0: float = 1.0
        ...     def vector_field(self, t, y):
        ...         return -self.k * y
        >>> data = jx.Data([0, 1, 2, 3, 4], {"x": [10.1, 6.0, 3.8, 2.1, 1.4]})
        >>> fit = jx.fit(jx.Problem(Decay(), data), method=jx.MultipleShooting(segments=2))
        >>> round(fit.estimates["k"], 2), fit.details.segments
        (0.5, 2)
    """

    segments: int | None = None
    max_iterations: int | None = None

    def search(self, objective: Objective, starts: Start, batch: Batch) -> End:
        run = self._run(objective, starts, batch)
        ends = polish.fit_segments(run)
        if not _has_events(objective):
            polish.restart_from_splines(run, ends, is_doubtful(ends.details.segments))
        polish.polish_segments(run, ends)
        polish.try_single_shooting(run, ends, is_doubtful(ends.details.segments))
        ends.stop[run.unfinished] = Stop.OUT_OF_TIME
        return ends


def _count_or_times(name: str, given: object) -> int | tuple[float, ...] | None:
    """At least five, since a not-a-knot spline drops two of its knots."""
    if given is None or isinstance(given, numbers.Number | str):
        return None if given is None else require_count(name, given, least=5)
    try:
        times = np.asarray(as_floats(given))
    except InputError as error:
        raise InputError(f"The times of the {name} must be numbers. {error}") from None
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or times.size < 5 or not np.all(np.isfinite(times[1:] - times[:-1])):
        raise InputError(f"{name} must be a count, or a list of at least 5 times; got {given!r}.")
    if np.any(np.diff(times) <= 0):
        raise InputError(f"The times of the {name} must increase; got {given!r}.")
    return tuple(times.tolist())


def _require_ode(objective: Objective, method: str) -> None:
    if not objective.dynamics.is_integrated:
        raise InputError(
            f"{method} fits a jx.ODE, and {type(objective.model).__name__} is not one. Use the "
            "default method, or `jx.OneStep()` for a map."
        )
    if not np.all(np.isfinite(objective.packed.experiments.times)):
        raise InputError(
            f"{method} does not support measurements at steady state, which this problem has. Use "
            "`jx.SingleShooting()` with several starts."
        )


def _has_events(objective: Objective) -> bool:
    return bool(structure_of(objective.packed.layout).events)


def _require_fixed_jumps(objective: Objective) -> None:
    timing = probe_timing(objective.packed, objective.nominal)
    if timing is not None and timing.moves_jumps.any():
        names = list(compress(objective.parameters, timing.moves_jumps))
        raise InputError(
            f"Splines cannot estimate a jump time, or the time or duration of a dose, which "
            f"{listing(names)} may move. Leave the polish on, or hold it fixed."
        )
