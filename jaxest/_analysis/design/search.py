"""Finds the best times for one choice of outputs: exchanges on a grid, then a continuous polish."""

from typing import NamedTuple

import numpy as np

from ..._inference.spectrum import Spectrum, decompose
from ..information.rows import error_floors
from .criteria import Criterion, Loss
from .probe import Probe, Readings
from .schedule import Schedule

_MOST_SWEEPS, _MOST_STARTS, _WORK = 12, 12, 6e6
_GAIN = 1e-9


class Goal(NamedTuple):
    """What all choices of outputs share. Arrays have a leading axis of draws."""

    probe: Probe
    schedule: Schedule
    criterion: Criterion
    targets: np.ndarray
    sizes: np.ndarray
    resolution: float
    known: np.ndarray
    """A root of the information that is already there."""
    grid: Readings
    origin: Readings
    """Where the first new increment starts."""


class Search:
    def __init__(self, goal: Goal, outputs: tuple[int, ...]):
        self.goal, self.outputs, self._schedule = goal, outputs, goal.schedule
        self._chained = bool(goal.probe.increments[list(outputs)].any())
        self._chain = Readings(*(np.concatenate(pair, 1) for pair in zip(goal.origin, goal.grid)))
        count = len(self._schedule.grid)
        root, means = self._root(goal.grid, self._chain.at(np.arange(count)))
        weight = np.sqrt(self._schedule.count / count)
        self.everywhere = self.spectrum(weight * root, weight * means)
        """Of measurements at all candidate times. No design determines more."""
        self.loss = Loss(goal.criterion, self.everywhere.half, goal.targets)
        self._known = self.loss.information(goal.known[:, None])
        self._alone = self.loss.information(root)

    def root_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a design by draw, time and row, and its weighted predictions."""
        distinct = np.unique(times)
        readings = self.goal.probe.read(distinct)
        chain = Readings(*(np.concatenate(pair, 1) for pair in zip(self.goal.origin, readings)))
        position = np.searchsorted(distinct, times)
        return self._root(readings.at(position), chain.at(position))

    def with_known(self, root: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, one matrix of new and existing rows, and its floors."""
        floors = np.array([error_floors(*draw) for draw in zip(root, means, self.goal.sizes)])
        return np.concatenate(
            [root.reshape(len(root), -1, root.shape[-1]), self.goal.known], 1
        ), floors

    def spectrum(self, root: np.ndarray, means: np.ndarray) -> Spectrum:
        matrix, floors = self.with_known(root, means)
        return decompose(matrix, self.goal.resolution, floors)

    def determines_targets(self, spectrum: Spectrum) -> np.ndarray:
        """For each draw."""
        draws = zip(map(Spectrum._make, zip(*spectrum)), self.goal.targets)
        return np.array([np.isfinite(own.propagate(targets)).all() for own, targets in draws])

    def losses(self, root: np.ndarray) -> np.ndarray:
        """Of one design, for each draw."""
        return self.loss.by_draw(self._total(root))[:, 0]

    def exchange(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The best design on the grid from several starts, the first of them even spacing."""
        schedule = self._schedule
        starts = int(np.clip(_WORK / (self._alone.size * schedule.count), 2, _MOST_STARTS))
        drawn = [np.sort(rng.choice(schedule.grid, schedule.count)) for _ in range(starts - 1)]
        ends = [self._descend(schedule.near(times)) for times in (schedule.even, *drawn)]
        positions, value = min(ends, key=lambda end: end[1])
        return schedule.grid[positions], value

    def polish(self, times: np.ndarray) -> np.ndarray:
        """Move all times at once, off the grid. The result is kept only if it is better."""
        from scipy.optimize import minimize

        schedule, size = self._schedule, times.size
        steps = np.gradient(schedule.grid) if schedule.grid.size > 1 else np.ones(1)
        # The grid crowds where its pieces meet, so take the widest step nearby.
        nearby = np.searchsorted(schedule.grid, times)[:, None] + np.arange(-2, 3)
        units = 20 * steps[np.clip(nearby, 0, steps.size - 1)].max(axis=1)
        lower, upper = self._room(times)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            at = np.clip(times + x * units, lower, upper)
            ends = np.clip(at + np.outer([-1e-5, 1e-5], units), lower, upper)
            value, (below, above) = self._losses_around(at, ends)
            return size * value, size * (above - below) * units / np.maximum(
                ends[1] - ends[0], 1e-300
            )

        differences = np.diff(np.eye(size), axis=0) * units / units.max()
        slack = (np.diff(times) - schedule.spacing) / units.max()
        apart = {
            "type": "ineq",
            "fun": lambda x: slack + differences @ x,
            "jac": lambda x: differences,
        }
        found = minimize(
            objective,
            np.zeros(size),
            jac=True,
            method="SLSQP",
            bounds=np.stack([lower - times, upper - times], axis=1) / units[:, None],
            constraints=[apart] if schedule.spacing and size > 1 else [],
            options={"maxiter": 60, "ftol": 1e-11},
        )
        moved = self._tidied(np.clip(times + found.x * units, lower, upper), units, lower, upper)
        before, after = (self.losses(self.root_at(each)[0]).mean() for each in (times, moved))
        return moved if after < before and schedule.allows(moved) else times

    def _root(self, now: Readings, before: Readings) -> tuple[np.ndarray, np.ndarray]:
        root, means = (each[:, :, self.outputs] for each in self.goal.probe.weigh(now, before))
        return root.reshape(*root.shape[:2], -1, root.shape[-1]), means.reshape(*root.shape[:2], -1)

    def _information(self, now: Readings, before: Readings) -> np.ndarray:
        return self.loss.information(self._root(now, before)[0])

    def _total(self, root: np.ndarray) -> np.ndarray:
        return self._known + self.loss.information(root).sum(axis=1, keepdims=True)

    def _descend(self, positions: np.ndarray) -> tuple[np.ndarray, float]:
        """Move one time after another to its best place, until none moves."""
        value = np.inf
        for _ in range(_MOST_SWEEPS):
            last = value
            for index in range(positions.size):
                others = np.sort(np.delete(positions, index))
                free = self._schedule.clear_of(self._schedule.grid[others])
                free[positions[index]] = True
                losses = self.loss(self._with_each_candidate(others)[:, free])
                positions[index], value = np.flatnonzero(free)[np.argmin(losses)], losses.min()
            if value > last - _GAIN:
                break
        return np.sort(positions), float(value)

    def _with_each_candidate(self, others: np.ndarray) -> np.ndarray:
        if not self._chained:
            return self._known + self._alone[:, others].sum(axis=1, keepdims=True) + self._alone
        # A new time splits the increment that ends at the next one.
        grid, chain, links = self.goal.grid, self._chain, np.append(0, others + 1)
        after = np.searchsorted(others, np.arange(len(self._schedule.grid)))
        totals = self._known + self._information(grid, chain.at(links[after]))
        if others.size:
            present = self._information(grid.at(others), chain.at(links[:-1]))
            following, splits = np.minimum(after, others.size - 1), after < others.size
            change = self._information(grid.at(others[following]), grid) - present[:, following]
            totals += present.sum(axis=1, keepdims=True) + splits[:, None, None] * change
        return totals

    def _losses_around(self, times: np.ndarray, ends: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss at `times`, and with each of them moved to each row of `ends` in turn."""
        size, index = times.size, np.arange(times.size)
        readings = self.goal.probe.read(np.concatenate([times, ends.ravel()]))
        chain = Readings(*(np.concatenate(pair, 1) for pair in zip(self.goal.origin, readings)))
        before, following = chain.at(index), readings.at(np.minimum(index + 1, size - 1))
        present = self._information(readings.at(index), before)
        total, losses = self._known + present.sum(axis=1, keepdims=True), []
        for moved in (readings.at(index + size), readings.at(index + 2 * size)):
            change = self._information(moved, before) - present
            if self._chained:
                change[:, :-1] += self._information(following, moved)[:, :-1] - present[:, 1:]
            losses.append(self.loss(total + change))
        return float(self.loss(total)[0]), np.array(losses)

    def _room(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each time may go before it meets the window's end or an existing time."""
        schedule = self._schedule
        existing = np.sort(schedule.existing) if schedule.spacing else np.zeros(0)
        fences, slot = (
            np.concatenate([[-np.inf], existing, [np.inf]]),
            np.searchsorted(existing, times),
        )
        return (
            np.minimum(np.maximum(fences[slot] + schedule.spacing, schedule.window[0]), times),
            np.maximum(np.minimum(fences[slot + 1] - schedule.spacing, schedule.window[1]), times),
        )

    def _tidied(
        self, times: np.ndarray, units: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """Put times that all but touch a limit on it, and make near replicates exact."""
        spacing = self._schedule.spacing
        times = np.where(times - lower < 1e-7 * units, lower, times)
        times = np.where(upper - times < 1e-7 * units, upper, times)
        if spacing:
            offsets = spacing * np.arange(times.size)
            packed = np.minimum(np.maximum.accumulate(times - offsets), upper - offsets)
            return np.clip(np.minimum.accumulate(packed[::-1])[::-1] + offsets, lower, upper)
        order = np.argsort(times)
        starts = np.flatnonzero(np.diff(times[order]) > 2e-3 * units[order][1:]) + 1
        return np.concatenate(
            [np.full(g.size, np.median(g)) for g in np.split(times[order], starts)]
        )
