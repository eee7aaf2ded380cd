"""Runs all the walks about one optimum, and checks their ends against each other."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .holding import Holder
from .walk import Axis, Ending, Point, Request, Side, Walk, Walking

Key = tuple[int, int]
"""A quantity, and -1 or 1 for its side."""
_MARGIN = 0.01
_MOST_CHECKS = 3
_MOST_WITNESSES = 4


class BetterOptimum(Exception):
    """A walk came upon a point below the optimum that it set out from."""

    def __init__(self, point: Point):
        self.point = point


@dataclasses.dataclass
class Survey:
    holder: Holder
    axes: Mapping[int, Axis]
    x: np.ndarray
    baseline: float
    threshold: float
    tolerance: float
    """How far below the baseline a point may lie without being a better optimum."""
    seen: list[Point]
    """Every fit that is known, whatever it held."""
    on_round: Callable[[int], None]
    """Is told how many sides have ended."""

    def run(self, extra_starts: Sequence[np.ndarray]) -> dict[Key, Side]:
        """A walk follows one valley. A fit from elsewhere may show that its end came too soon."""
        origins = {q: Point(self.holder.position(q, self.x), 0.0, self.x) for q in self.axes}
        sides = self._walk({(q, sign): origins[q] for q in self.axes for sign in (-1, 1)})
        for _ in range(_MOST_CHECKS):
            resumed = self._walk(self._undercuts(sides, extra_starts))
            for key, side in resumed.items():
                kept = [p for p in sides[key].points if p.rise < self.threshold - _MARGIN]
                sides[key] = side._replace(points=kept + side.points)
            if not resumed:
                break
        return sides

    def witnesses(self, key: Key, side: Side) -> list[Point]:
        """The known fits that are within the threshold, yet beyond this end; the nearest first."""
        quantity, sign = key
        if side.ending != Ending.CROSSED:
            return []
        low = [point for point in self.seen if point.rise < self.threshold - _MARGIN]
        placed = [p._replace(position=self.holder.position(quantity, p.x)) for p in low]
        beyond = [point for point in placed if sign * (point.position - side.end) > 0]
        return sorted(beyond, key=lambda point: sign * point.position)

    def _undercuts(
        self, sides: Mapping[Key, Side], extra_starts: Sequence[np.ndarray]
    ) -> dict[Key, Point]:
        requests = {}
        for key, side in sides.items():
            beyond = self.witnesses(key, side)
            starts = [point.x for point in beyond[:: len(beyond) // _MOST_WITNESSES + 1]]
            if side.ending == Ending.CROSSED and (starts := [*starts, *extra_starts]):
                requests[key] = Request(side.end, starts, 0.1 * self.axes[key[0]].stride)
        return {
            key: point
            for key, point in self._fit(requests).items()
            if point.rise < self._rise_at(sides[key], point.position, key[1]) - _MARGIN
        }

    def _rise_at(self, side: Side, position: float, sign: int) -> float:
        """What the walk found there. A derived quantity may come to rest short of the end."""
        return self.threshold - max(sign * (side.end - position), 0) * abs(side.last.slope)

    def _walk(self, origins: Mapping[Key, Point]) -> dict[Key, Side]:
        walks: dict[Key, Walking] = {
            key: Walk(self.axes[key[0]], origin, key[1], self.threshold).run()
            for key, origin in origins.items()
        }
        answers: Mapping[Key, Point | None] = dict.fromkeys(walks)
        sides = {}
        while answers:
            requests = {}
            for key, answer in answers.items():
                try:
                    requests[key] = next(walks[key]) if answer is None else walks[key].send(answer)
                except StopIteration as stop:
                    sides[key] = stop.value
            self.on_round(len(sides))
            answers = self._fit(requests)
        return sides

    def _fit(self, requests: Mapping[Key, Request]) -> dict[Key, Point]:
        if not requests:
            return {}
        points = self.holder.fit([(key[0], r) for key, r in requests.items()], self.baseline)
        self.seen += points
        if (lowest := min(points, key=lambda point: point.rise)).rise < -self.tolerance:
            raise BetterOptimum(lowest)
        return dict(zip(requests, points))
