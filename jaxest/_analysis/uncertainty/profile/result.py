"""The result of `profile`, and what the two sides of each profile say."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

import numpy as np

from ...._errors import listing
from ...._result import Result
from .endpoints import NEGLIGIBLE_RISE, Ending, ProfilePoint
from .profiler import Profiler

if TYPE_CHECKING:
    import pandas as pd

Shape = Literal["two-sided", "one-sided", "flat", "unfinished"]
_SHAPES: tuple[Shape, ...] = ("flat", "one-sided", "two-sided")
_SIDES = {-1: "lower", 1: "upper"}


@dataclasses.dataclass(frozen=True)
class ProfileCurve:
    """The points of one profile, by rising value."""

    values: np.ndarray
    rises: np.ndarray
    parameters: np.ndarray
    """A row of all the parameters for each point."""
    is_log: bool


class Profile(Result):
    """Likelihood profiles, and the intervals in which they stay below a threshold.

    `plot(parameters=None)` draws the profiles of the named quantities, or of all.

    Attributes:
        estimates: The value of each quantity at the optimum.
        intervals: The lower and upper end for each quantity. An end that the data do not set is the
            quantity's bound, which may be infinite, or lies where another parameter meets a bound.
        shapes: At how many ends the data close each interval: "two-sided", "one-sided", or "flat"
            for a quantity that is not identifiable. If the time ran out first, it is "unfinished",
            and an end that was not found is NaN.
        level: The confidence level.
        threshold: The rise in the objective at which an interval ends.
        objective: The objective at the optimum, from which rises are counted.
        better_optimum: Parameters that fit better than the fit's, or `None` if none were found.
            If there are any, all other attributes are about that point.
        warnings: What deserves doubt, in whole sentences.
        settings: The model's name, the kind of threshold, whether the objective has priors or
            penalties, the number of fits and the seed.
    """

    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    shapes: dict[str, Shape]
    level: float
    threshold: float
    objective: float
    better_optimum: dict[str, float] | None
    warnings: tuple[str, ...]
    settings: dict[str, str | int | None]
    _parameters: tuple[str, ...]
    _curves: dict[str, ProfileCurve]

    @property
    def curves(self) -> dict[str, "pd.DataFrame"]:
        """For each quantity, a table of its points: `value`, `rise`, and the best parameters."""
        import pandas as pd

        names = [f"{name} " if name in ("value", "rise") else name for name in self._parameters]
        return {
            name: pd.DataFrame(
                {"value": curve.values, "rise": curve.rises} | dict(zip(names, curve.parameters.T))
            )
            for name, curve in self._curves.items()
        }

    def to_frame(self) -> "pd.DataFrame":
        """Return a table of each quantity's estimate, interval and shape."""
        import pandas as pd

        rows = [(v, *self.intervals[name], self.shapes[name]) for name, v in self.estimates.items()]
        index = pd.Index(list(self.estimates), name="parameter")
        return pd.DataFrame(rows, index, pd.Index(["estimate", "lower", "upper", "shape"]))


def curves_of(result: Profile) -> dict[str, ProfileCurve]:
    """The points of each profile, with its scale."""
    return result._curves


class QuantityProfile:
    """Interprets both sides of one quantity's profile, after the profiler has run."""

    def __init__(self, name: str, quantity: int, profiler: Profiler):
        self.name, self._quantity, self._profiler = name, quantity, profiler
        self._axis, self._objective = profiler.axes[quantity], profiler.objective
        self._sides = {sign: profiler.sides[quantity, sign] for sign in _SIDES}
        self._points = self._sides[-1].points + self._sides[1].points
        self.estimate = self._natural(profiler.fitter.position(quantity, profiler.x))
        self.interval = self._natural(self._sides[-1].end), self._natural(self._sides[1].end)
        self.shape: Shape = _SHAPES[sum(map(self._closed_by_data, _SIDES))]
        if any(side.ending == Ending.OUT_OF_TIME for side in self._sides.values()):
            self.shape = "unfinished"

    def curve(self) -> ProfileCurve:
        by_position = {point.position: point for point in self._points}
        points = [by_position[position] for position in sorted(by_position)]
        return ProfileCurve(
            np.array([self._natural(point.position) for point in points]),
            np.array([max(point.rise, 0.0) for point in points]),
            self._objective.packed.box.to_natural(np.array([point.x for point in points])),
            self._axis.is_log,
        )

    def warnings(self) -> Iterator[str]:
        failed = any(side.ending == Ending.FAILED for side in self._sides.values())
        if self.shape == "flat" and not failed:
            yield (
                f"The profile of {self.name!r} is flat: it is not identifiable, and the data limit "
                "it on neither side."
            )
        for sign in _SIDES:
            yield from self._side_warnings(sign)

    def _side_warnings(self, sign: int) -> Iterator[str]:
        side, subject = self._sides[sign], f"The {_SIDES[sign]} end of {self.name!r}"
        if side.ending == Ending.FAILED:
            yield (
                f"{subject} was not found: the profile was still below the threshold at "
                f"{self._natural(side.last.position):.6g}, and the fits beyond failed. Its bound is "
                "given instead."
            )
        elif side.ending == Ending.OPEN and self.shape == "one-sided":
            yield (
                f"The profile of {self.name!r} is one-sided: the data set no {_SIDES[sign]} "
                f"limit, so the interval reaches {self._natural(side.end):.6g}."
            )
        elif side.ending == Ending.CROSSED:
            met = self._at_bounds(side.last)
            if self._closed_by_data(sign):
                met = [name for name in met if name not in self._at_bounds(side.points[0])]
            if met:
                yield f"{subject} depends on the bounds of {listing(met)}, which are met there."
            if not side.last.converged:
                yield f"{subject} rests on a fit that did not converge. The true end may lie beyond."
        if apart := self._profiler.low_points_beyond((self._quantity, sign)):
            value = self._natural(min(apart, key=lambda point: point.rise).position)
            yield (
                f"{self.name!r} fits within the threshold also near {value:.6g}, in a separate "
                "region that its interval leaves out."
            )

    def _closed_by_data(self, sign: int) -> bool:
        """Not so if the profile is level until another parameter meets its bound."""
        side = self._sides[sign]
        if side.ending != Ending.CROSSED:
            return side.ending == Ending.FIXED
        level = [point for point in self._points if point.rise < NEGLIGIBLE_RISE / 10]
        if np.ptp([point.position for point in level]) < self._axis.step / 2:
            return True
        always = set.intersection(*(set(self._at_bounds(point)) for point in level))
        met = set(self._at_bounds(side.last)) - always
        risen = [point for point in side.points if point.rise > NEGLIGIBLE_RISE]
        return any(met.isdisjoint(self._at_bounds(point)) for point in risen)

    def _at_bounds(self, point: ProfilePoint) -> list[str]:
        """The other parameters that are at a bound."""
        box, names = self._objective.packed.box, self._objective.parameters
        found = np.flatnonzero((point.x <= box.lower) | (point.x >= box.upper))
        return [names[index] for index in found if index != self._quantity]

    def _natural(self, position: float) -> float:
        axis = self._axis
        if not axis.is_derived and position in (axis.lower, axis.upper):
            return self._objective.bounds[self.name][position == axis.upper]
        return float(np.exp(position)) if axis.is_log else float(position)
