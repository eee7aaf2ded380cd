"""Finds the best times on the grid for one choice of outputs, by coordinate exchange.

The criterion has many local optima and the grid is discrete, so no local optimiser does this job.
"""

from collections.abc import Sequence

import numpy as np

from ..._batch import Batch
from ..._inference.information import error_floors, resolution
from ..._linalg.svd import TruncatedSVD, truncated_svd
from ..._problem.overrides import override
from .criteria import Criterion, DesignLoss
from .predictor import CandidatePredictions, CandidatePredictor
from .setup import DesignSetup, Draw, Target, target_gradients
from .space import DesignSpace

_MOST_SWEEPS, _MOST_STARTS = 12, 12
"""The grid search need only find the right basin, since the polish does the rest."""
# Large designs get fewer starts, so that one sweep of all of them handles about this many numbers.
_NUMBERS_IN_A_SWEEP = 6e6
# A sweep that lowers the loss by less than this has only exchanged equally good times.
_LEAST_GAIN = 1e-9


class DesignProblem:
    """What all choices of outputs share. Its arrays have a leading axis of draws."""

    def __init__(
        self,
        setup: DesignSetup,
        space: DesignSpace,
        draws: Sequence[Draw],
        criterion: Criterion,
        target: Target | None,
        relative: bool,
        batch: Batch,
    ):
        objective, columns = setup.objective, setup.columns
        self.setup, self.space, self.resolution = setup, space, resolution(objective.packed)
        self.criterion: Criterion = criterion
        points = [override(objective, objective.packed, draw) for draw in draws]
        values = np.array([point.values for point in points])
        self.sizes = np.array([setup.source.sizes(row)[columns] for row in values])
        if target is None:
            units = self.sizes if relative else np.ones_like(self.sizes)
            self.targets = np.eye(len(columns)) / units[:, None, :]
        else:
            self.targets = target_gradients(target, setup, points)
        self.predictor = CandidatePredictor(setup, space, draws, batch)
        self.on_grid = self.predictor.predict(space.grid)
        self.existing_root = np.array([setup.existing_root(point) for point in points])


class DesignSearch:
    """Rates and improves designs that measure some of the outputs."""

    def __init__(self, problem: DesignProblem, outputs: tuple[int, ...]):
        self.problem, self.outputs = problem, outputs
        self._has_increments = bool(problem.predictor.increments[list(outputs)].any())
        self._candidates = np.arange(problem.space.grid.size)
        root, means = self._rows(problem.on_grid, self._candidates, self._candidates - 1)
        weight = np.sqrt(problem.space.count / self._candidates.size)
        self.uniform = self._svd(weight * root, weight * means)
        """Of the design that is spread over all candidate times. No design determines more."""
        self.loss = DesignLoss(problem.criterion, self.uniform.inverse_root, problem.targets)
        self._existing = self.loss.information(problem.existing_root[:, None])
        self._of_candidates = self.loss.information(root)

    def rows_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of a design's information by draw, time and row, and its weighted predictions."""
        distinct, position = np.unique(times, return_inverse=True)
        return self._rows(self.problem.predictor.predict(distinct), position, position - 1)

    def with_existing(self, root: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, one matrix of the new and the existing rows, and its floors."""
        floors = np.array([error_floors(*draw) for draw in zip(root, means, self.problem.sizes)])
        new = root.reshape(len(root), -1, root.shape[-1])
        return np.concatenate([new, self.problem.existing_root], axis=1), floors

    def determines_targets(self, svd: TruncatedSVD) -> np.ndarray:
        """For each draw."""
        draws = zip(map(svd._make, zip(*svd)), self.problem.targets)
        return np.array([np.isfinite(own.standard_errors(targets)).all() for own, targets in draws])

    def uniform_loss(self) -> float:
        """The loss of the `uniform` design, which is infinite if it leaves a target open."""
        if not self.determines_targets(self.uniform).all():
            return np.inf
        return float(self.loss(np.eye(len(self.problem.setup.columns))[None, None])[0])

    def losses(self, times: np.ndarray) -> np.ndarray:
        """The loss of one design for each draw, which is infinite if it leaves a target open."""
        root, means = self.rows_at(times)
        total = self._existing + self.loss.information(root).sum(axis=1, keepdims=True)
        determined = self.determines_targets(self._svd(root, means))
        return np.where(determined, self.loss.by_draw(total)[:, 0], np.inf)

    def losses_around(self, times: np.ndarray, ends: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss at `times`, and with each of them moved to each row of `ends` in turn."""
        found = self.problem.predictor.predict(np.concatenate([times, ends.ravel()]))
        now = np.arange(times.size)
        present = self._information(found, now, now - 1)
        total, losses = self._existing + present.sum(axis=1, keepdims=True), []
        for moved in (now + times.size, now + 2 * times.size):
            change = self._information(found, moved, now - 1) - present
            if self._has_increments and times.size > 1:  # The next one starts elsewhere too.
                change[:, :-1] += self._information(found, now[1:], moved[:-1]) - present[:, 1:]
            losses.append(self.loss(total + change))
        return float(self.loss(total)[0]), np.array(losses)

    def exchange(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The best design from several starts, the first of them even spacing, and its loss."""
        space = self.problem.space
        affordable = _NUMBERS_IN_A_SWEEP / (self._of_candidates.size * space.count)
        starts = int(np.clip(affordable, 2, _MOST_STARTS))
        drawn = [np.sort(rng.choice(space.grid, space.count)) for _ in range(starts - 1)]
        ends = [self._descend(space.near(times)) for times in (space.even, *drawn)]
        positions, value = min(ends, key=lambda end: end[1])
        return space.grid[positions], value

    def _descend(self, positions: np.ndarray) -> tuple[np.ndarray, float]:
        """Move one time after another to its best place, until none moves."""
        space, value = self.problem.space, np.inf
        for _ in range(_MOST_SWEEPS):
            last = value
            for index in range(positions.size):
                others = np.sort(np.delete(positions, index))
                free = space.clear_of(space.grid[others])
                free[positions[index]] = True
                losses = self.loss(self._with_each_candidate(others)[:, free])
                positions[index], value = np.flatnonzero(free)[np.argmin(losses)], losses.min()
            if value > last - _LEAST_GAIN:
                break
        return np.sort(positions), float(value)

    def _with_each_candidate(self, others: np.ndarray) -> np.ndarray:
        """The information of the sorted positions `others`, with each candidate added in turn."""
        if not self._has_increments:
            of_others = self._of_candidates[:, others].sum(axis=1, keepdims=True)
            return self._existing + of_others + self._of_candidates
        grid, candidates, previous = self.problem.on_grid, self._candidates, np.append(-1, others)
        after = np.searchsorted(others, candidates)
        totals = self._existing + self._information(grid, candidates, previous[after])
        if others.size:  # A new time splits the increment that ends at the next one, if any.
            present = self._information(grid, others, previous[:-1])
            following, splits = np.minimum(after, others.size - 1), after < others.size
            change = self._information(grid, others[following], candidates) - present[:, following]
            totals += present.sum(axis=1, keepdims=True) + splits[:, None, None] * change
        return totals

    def _rows(
        self, found: CandidatePredictions, now: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        root, means = self.problem.predictor.weighted(found, now, before)
        root, means = root[:, :, self.outputs], means[:, :, self.outputs]
        return root.reshape(*root.shape[:2], -1, root.shape[-1]), means.reshape(*root.shape[:2], -1)

    def _information(
        self, found: CandidatePredictions, now: np.ndarray, before: np.ndarray
    ) -> np.ndarray:
        return self.loss.information(self._rows(found, now, before)[0])

    def _svd(self, root: np.ndarray, means: np.ndarray) -> TruncatedSVD:
        matrix, floors = self.with_existing(root, means)
        return truncated_svd(matrix, self.problem.resolution, floors)
