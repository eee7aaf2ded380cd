"""Runs the searches for all ends of a fit's profiles, and checks their ends against each other."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...._batch import Batch
from ...._batch.progress import Progress
from ...._errors import FitError, InputError
from ...._fit.result import SAME_OPTIMUM, Fit, context_of, search_point_of, start_columns
from ...._inference.covariance import infer
from ...._inference.information import fixed_by_constraints
from ...._problem.evaluate import Evaluation, evaluate, with_settings
from ...._problem.objective import Objective
from ...._problem.packed import PackedProblem
from ...derived import Derived
from .constrained import UNCONSTRAINED, ConstrainedFitter
from .endpoints import (
    Ending,
    EndpointSearch,
    PointRequest,
    ProfileAxis,
    ProfilePoint,
    ProfileSide,
    profile_axes,
)

SideKey = tuple[int, int]
"""A quantity, and -1 or 1 for its side."""
_MARGIN = 0.01
"""A fit must lie this far below a profile, or below the threshold, to contradict it."""
_SOLVER_ERROR = 1e-3
"""The error in the objective that the solver's tolerance may cause."""
_TIGHTEST_RTOL = 1e-12
"""Below this, a tighter solve gains little against rounding."""
# Limits on the work that is spent on doubts.
_MOST_RESTARTS, _MOST_CHECKS, _MOST_CHECK_STARTS, _MOST_KNOWN_STARTS = 8, 3, 4, 200


class _BetterOptimum(Exception):
    """A search came upon a point below the optimum that it set out from."""

    def __init__(self, point: ProfilePoint):
        self.point = point


class Profiler:
    """Profiles quantities about an optimum, and begins anew from any better one that it finds.

    Attributes:
        x: The optimum, on the search scale.
        baseline: The objective there, from which rises count.
        axes: The axis of every quantity.
        sides: What `run` found.
        objective_error: How far the error of computing the model may move the objective.
        restarts: How often a better optimum turned up.
    """

    def __init__(
        self, fit: Fit, derived: Derived, threshold: float, batch: Batch, progress: Progress
    ):
        self._context, self._threshold, self._progress = context_of(fit), threshold, progress
        self.objective, self._batch = self._context.fitted, batch
        packed, self.objective_error = _accurate_enough(self.objective, self._context.evaluation)
        self.fitter = ConstrainedFitter(fit, packed, derived, batch)
        self._tolerance = max(SAME_OPTIMUM, 3 * self.objective_error)
        """How far below the baseline a point may lie without being a better optimum."""
        self._optima = _optima_of_starts(fit, threshold)
        """The ends of unconstrained fits, whose rises count from zero."""
        self._seen: list[ProfilePoint] = []
        """Every fit about the present optimum, whatever it fixed."""
        self.x, self.restarts = search_point_of(fit), 0
        self.baseline = self._fit_objective = self._optima[0].rise
        self.axes: list[ProfileAxis] = []
        self.sides: dict[SideKey, ProfileSide] = {}
        self._fixed = np.zeros(0, bool)
        """Which quantities the exact constraints leave only one value."""

    @property
    def gain(self) -> float:
        """How much better the optimum is than the fit's, or zero if it is the same."""
        gain = self._fit_objective - self.baseline
        return gain if gain > self._tolerance else 0.0

    @property
    def stopped_restarting(self) -> bool:
        return self.restarts >= _MOST_RESTARTS

    def run(self, quantities: Sequence[int], extra_starts: Sequence[np.ndarray]) -> None:
        optimum = self._best_optimum([self.x, *extra_starts])
        if optimum is None:
            raise self._batch.time_error("any point of a profile had been fitted")
        while True:
            self._move_to(optimum)
            try:
                return self._profile(quantities, extra_starts)
            except _BetterOptimum as found:
                unrefined = found.point._replace(rise=self.baseline + found.point.rise)
                optimum = self._best_optimum([found.point.x]) or unrefined
                self.restarts += 1

    def low_points_beyond(self, key: SideKey) -> list[ProfilePoint]:
        """The known fits that are within the threshold, yet beyond this end; the nearest first."""
        (quantity, sign), side = key, self.sides[key]
        if side.ending != Ending.CROSSED:
            return []
        low = [point for point in self._seen if point.rise < self._threshold - _MARGIN]
        placed = [p._replace(position=self.fitter.position(quantity, p.x)) for p in low]
        beyond = [point for point in placed if sign * (point.position - side.end) > 0]
        return sorted(beyond, key=lambda point: sign * point.position)

    def _best_optimum(self, starts: Sequence[np.ndarray]) -> ProfilePoint | None:
        """The end of the first start, unless another's is clearly better; `None` if out of time."""
        ends = self.fitter.fit([(UNCONSTRAINED, PointRequest(0.0, [x])) for x in starts], 0.0)
        if self._batch.deadline.has_cut_short:
            return None
        self._optima += ends
        best = min(ends, key=lambda end: end.rise)
        if math.isinf(best.rise):
            raise FitError("The model could not be fitted again from its estimates.")
        return best if best.rise < ends[0].rise - self._tolerance else ends[0]

    def _move_to(self, optimum: ProfilePoint) -> None:
        box, derived = self.objective.packed.box, self.fitter.derived
        covariance = self._context.inference.covariance
        # Along a flat direction, a refit may drift for no gain. The fit's own point then stays.
        if optimum.rise < self._fit_objective - 1e-3 * self._tolerance - self.objective_error:
            self.x = optimum.x
            evaluation = evaluate(self.objective.packed, box.to_natural(self.x))
            self.objective.require_solved(evaluation.outcome)
            covariance = infer(self.objective, self.x, evaluation).covariance
        self.baseline = optimum.rise
        self._seen = [end._replace(rise=end.rise - self.baseline) for end in self._optima]

        values = box.to_natural(self.x)
        found = derived.on_host(values)
        for name, value in zip(derived.names, found):
            if not np.isfinite(value):
                raise InputError(f"The derived quantity {name!r} is not finite at the estimates.")
        gradients = derived.differences(values)
        self.axes = profile_axes(box, self.x, covariance, found, gradients)
        rows = np.vstack([np.eye(values.size), gradients])
        self._fixed = fixed_by_constraints(self.objective, values, rows)

    def _profile(self, quantities: Sequence[int], extra_starts: Sequence[np.ndarray]) -> None:
        """A search follows one local optimum. A fit from elsewhere may show that it ended early."""
        origins = {
            q: ProfilePoint(self.fitter.position(q, self.x), 0.0, self.x) for q in quantities
        }
        sides = {(q, sign): origins[q] for q in quantities for sign in (-1, 1)}
        self.sides = self._search({key: at for key, at in sides.items() if not self._fixed[key[0]]})
        for key, at in sides.items():
            self.sides.setdefault(key, ProfileSide(Ending.FIXED, at.position, at, [at]))
        for _ in range(_MOST_CHECKS):
            resumed = self._search(self._lower_fits_at_ends(extra_starts))
            if not resumed:
                break
            for key, side in resumed.items():
                kept = [p for p in self.sides[key].points if p.rise < self._threshold - _MARGIN]
                self.sides[key] = side._replace(points=kept + side.points)

    def _lower_fits_at_ends(
        self, extra_starts: Sequence[np.ndarray]
    ) -> dict[SideKey, ProfilePoint]:
        """Fit each end again from other starts, and keep the fits that lie below the profile."""
        requests = {}
        for key, side in self.sides.items():
            beyond = self.low_points_beyond(key)
            starts = [point.x for point in beyond[:: len(beyond) // _MOST_CHECK_STARTS + 1]]
            starts += extra_starts
            if side.ending == Ending.CROSSED and starts:
                requests[key] = PointRequest(side.end, starts, 0.1 * self.axes[key[0]].step)
        lower = {}
        for key, point in self._fit(requests).items():
            # A derived quantity may end short of the request, where the profile is lower too.
            side = self.sides[key]
            short = max(key[1] * (side.end - point.position), 0)
            if point.rise < self._threshold - short * abs(side.last.slope) - _MARGIN:
                lower[key] = point
        return lower

    def _search(self, origins: Mapping[SideKey, ProfilePoint]) -> dict[SideKey, ProfileSide]:
        """Run the searches in step, with one batch of fits for each round."""
        ends = {
            key: EndpointSearch(self.axes[key[0]], origin, key[1], self._threshold)
            for key, origin in origins.items()
        }
        searches = {key: end.run() for key, end in ends.items()}
        answers: Mapping[SideKey, ProfilePoint | None] = dict.fromkeys(searches)
        sides = {}
        while answers:
            requests = {}
            for key, answer in answers.items():
                search = searches[key]
                try:
                    requests[key] = next(search) if answer is None else search.send(answer)
                except StopIteration as stop:
                    sides[key] = stop.value
            self._progress.add(max(len(sides) - self._progress.computed, 0))
            answers = self._fit(requests)
        return sides | {key: ends[key].unfinished() for key in ends if key not in sides}

    def _fit(self, requests: Mapping[SideKey, PointRequest]) -> dict[SideKey, ProfilePoint]:
        """The point for each request, or none at all if the time runs out."""
        if not requests:
            return {}
        points = self.fitter.fit([(key[0], r) for key, r in requests.items()], self.baseline)
        if self._batch.deadline.has_cut_short:  # An unfinished fit would lie above the profile.
            return {}
        self._seen += points
        lowest = min(points, key=lambda point: point.rise)
        if lowest.rise < -self._tolerance and not self.stopped_restarting:
            raise _BetterOptimum(lowest)
        return dict(zip(requests, points))


def _accurate_enough(objective: Objective, found: Evaluation) -> tuple[PackedProblem, float]:
    """With very precise data, the solver's error would show in a profile, so it is tightened.

    Also returns the error of the objective at the fit's own tolerance.
    """
    packed, rtol = objective.packed, float(objective.packed.settings.rtol)
    # The slope of the nll by a relative change of each prediction.
    slopes = np.abs(found.standardised * found.signal_factors[..., 0, 0] * found.signals[..., 0])
    error = float(objective.dynamics.relative_error(rtol, 1e-15) * slopes.sum())
    if objective.dynamics.is_integrated and error > _SOLVER_ERROR:
        tighter = min(rtol, max(rtol * _SOLVER_ERROR / error, _TIGHTEST_RTOL))
        packed = with_settings(packed, rtol=np.asarray(tighter))
    return packed, error


def _optima_of_starts(fit: Fit, threshold: float) -> list[ProfilePoint]:
    """Where the fit's own starts ended within the threshold, the best first."""
    table, box = start_columns(fit), context_of(fit).fitted.packed.box
    objective = table.get("objective", table["nll"])
    rows = np.argsort(objective)[: np.sum(objective < np.nanmin(objective) + threshold)]
    rows = rows[:: math.ceil(rows.size / _MOST_KNOWN_STARTS)]
    # A parameter that is named like another column has a space appended.
    columns = [table.get(f"{name} ", table.get(name)) for name in fit.estimates]
    points = box.to_search(np.transpose(np.array(columns))[rows])
    return [ProfilePoint(0.0, value, x) for value, x in zip(objective[rows].tolist(), points)]
