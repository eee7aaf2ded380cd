"""The result of `profile`, and how the ends of the walks are put into words."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._errors import listing
from ..._problem.objective import Objective
from ..._result import Result
from .survey import Key, Survey
from .walk import LEVEL, Ending, Point, Side

if TYPE_CHECKING:
    import pandas as pd

Shape = Literal["two-sided", "one-sided", "flat"]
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
    """Likelihood profiles, and the intervals in which they stay below a threshold."""

    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """An end that the data do not set is the quantity's bound, which may be infinite."""
    shapes: dict[str, Shape]
    """At how many ends the data close each interval: both, one, or neither ("flat")."""
    level: float
    threshold: float
    """The rise in the objective at an interval's end."""
    objective: float
    """At the optimum from which rises are counted."""
    better_optimum: dict[str, float] | None
    """Parameters that fit better than the fit's, if any were found. The rest is then about them."""
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    _parameters: tuple[str, ...]
    _curves: dict[str, ProfileCurve]

    @property
    def curves(self) -> dict[str, "pd.DataFrame"]:
        """For each quantity its points: `value`, `rise`, and the best parameters there."""
        import pandas as pd

        names = [f"{name} " if name in ("value", "rise") else name for name in self._parameters]
        return {
            name: pd.DataFrame(
                {"value": curve.values, "rise": curve.rises} | dict(zip(names, curve.parameters.T))
            )
            for name, curve in self._curves.items()
        }

    def to_frame(self) -> "pd.DataFrame":
        """Each quantity's estimate, interval and shape."""
        import pandas as pd

        rows = [(v, *self.intervals[name], self.shapes[name]) for name, v in self.estimates.items()]
        index = pd.Index(list(self.estimates), name="parameter")
        return pd.DataFrame(rows, index, pd.Index(["estimate", "lower", "upper", "shape"]))


@dataclasses.dataclass(frozen=True)
class Reading:
    """Interprets both sides of one quantity's profile."""

    name: str
    quantity: int
    sides: Mapping[Key, Side]
    survey: Survey
    problem: Objective

    @property
    def estimate(self) -> float:
        return self._natural(self.survey.holder.position(self.quantity, self.survey.x))

    @property
    def interval(self) -> tuple[float, float]:
        return self._natural(self._side(-1).end), self._natural(self._side(1).end)

    @property
    def shape(self) -> Shape:
        shapes: Sequence[Shape] = ("flat", "one-sided", "two-sided")
        return shapes[sum(map(self._closed_by_data, _SIDES))]

    @property
    def curve(self) -> ProfileCurve:
        by_position = {p.position: p for sign in _SIDES for p in self._side(sign).points}
        points = [by_position[position] for position in sorted(by_position)]
        return ProfileCurve(
            np.array([self._natural(point.position) for point in points]),
            np.array([max(point.rise, 0.0) for point in points]),
            self.problem.packed.box.to_natural(np.array([point.x for point in points])),
            self.survey.axes[self.quantity].is_log,
        )

    def warnings(self) -> Iterator[str]:
        lost = any(self._side(sign).ending == Ending.LOST for sign in _SIDES)
        if self.shape == "flat" and not lost:
            yield (
                f"The profile of {self.name!r} is flat: it is not identifiable, and the data limit "
                "it on neither side."
            )
        for sign in _SIDES:
            yield from self._side_warnings(sign)

    def _side_warnings(self, sign: int) -> Iterator[str]:
        side, subject = self._side(sign), f"The {_SIDES[sign]} end of {self.name!r}"
        if side.ending == Ending.LOST:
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
            met = self._pressed(side.last)
            if self._closed_by_data(sign):
                met = [name for name in met if name not in self._pressed(side.points[0])]
            if met:
                yield f"{subject} depends on the bounds of {listing(met)}, which are met there."
        if side.ending == Ending.CROSSED and not side.last.converged:
            yield f"{subject} rests on a fit that did not converge. The true end may lie beyond."
        if apart := self.survey.witnesses((self.quantity, sign), side):
            value = self._natural(min(apart, key=lambda point: point.rise).position)
            yield (
                f"{self.name!r} fits within the threshold also near {value:.6g}, in a separate "
                "region that its interval leaves out."
            )

    def _closed_by_data(self, sign: int) -> bool:
        """Not so if the profile is level until another parameter meets its bound."""
        side = self._side(sign)
        if side.ending != Ending.CROSSED:
            return False
        points = [point for other in _SIDES for point in self._side(other).points]
        level = [point for point in points if point.rise < LEVEL / 10]
        width = np.ptp([point.position for point in level])
        if width < self.survey.axes[self.quantity].stride / 2:
            return True
        always = set.intersection(*(set(self._pressed(point)) for point in level))
        met = set(self._pressed(side.last)) - always
        return any(
            point.rise > LEVEL and not met & set(self._pressed(point)) for point in side.points
        )

    def _pressed(self, point: Point) -> list[str]:
        box = self.problem.packed.box
        pressed = np.flatnonzero((point.x <= box.lower) | (point.x >= box.upper))
        return [self.problem.parameters[index] for index in pressed if index != self.quantity]

    def _side(self, sign: int) -> Side:
        return self.sides[self.quantity, sign]

    def _natural(self, position: float) -> float:
        axis = self.survey.axes[self.quantity]
        if not axis.is_derived and position in (axis.lower, axis.upper):
            return self.problem.bounds[self.name][position == axis.upper]
        return float(np.exp(position)) if axis.is_log else float(position)
