"""Makes any method meet exact constraints, by the augmented Lagrangian method.

The method searches several times, each from the last one's end, with a quadratic penalty whose
centre moves by the estimate of the Lagrange multipliers (Nocedal and Wright, Numerical
Optimization, chapter 17). Bounds stay the method's own business. Newton's method then removes what
is left of the violation.
"""

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import rows_of
from .._batch import Apply, Batch
from .._optimise.cost import Stop
from .._problem.exact import Projection, exact_terms, least_sizes, project
from .._problem.objective import Objective
from .._problem.packed import PackedProblem
from .._problem.patches import Patch, patch, patched
from .methods import Method
from .search import End, Start, update_ends

_FIRST_WEIGHT = 1e3
"""For each measured value. A violation by 3% of its size then costs as much as the noise does."""
_MOST_ROUNDS = 20
_ROUNDS_TO_INFEASIBLE = 3
"""By then the weight has grown a million times, so a point that meets them would have been found."""
_SETTLED, _NEARLY_SETTLED = 1e-14, 1e-6
"""The penalty on a violation that is too small to matter; and if the method can do no better."""
_ROUNDING = 1e-14
"""A violation below this share of its size is rounding."""
_NEARLY_MET = 1e-5
"""The share of its size within which a violation hardly moves the estimates."""
_INEQUALITY_MET = 1e-7
"""The share of its first violation that may be left of an inequality's, for Newton's method."""


def search(method: Method, objective: Objective, starts: Start, batch: Batch) -> End:
    """Where each start ends. Every verb searches through this, so that constraints hold in all."""
    if not exact_terms(objective.packed.terms):
        return method.search(objective, starts, batch)

    penalty = _RisingPenalty(objective, _projections(objective, starts, batch))
    x, rows, ends = np.array(starts.x), np.arange(len(starts.x)), None
    for number in range(1, _MOST_ROUNDS + 1):
        own = rows_of(starts.patch, rows)
        stage = batch.stage(f"constraints {number}") if number > 1 else batch
        found = method.search(objective, Start(x[rows], (own or {}) | penalty.patches(rows)), stage)
        nearest = _projections(objective, Start(found.x, own), batch)
        value = found.objective + penalty.correction(rows, nearest)
        stop = found.stop
        if ends is not None:  # A round that only refines may stall on an inequality's kink.
            refines = penalty.was_nearly_met(rows, nearest) & (stop == Stop.STALLED)
            stop = np.where(refines, ends.stop[rows], stop)
        settled, stuck = penalty.update(rows, nearest)

        failed, late = np.isnan(found.objective), found.stop == Stop.OUT_OF_TIME
        infeasible = ~nearest.found & ~failed
        # A search that has twice run out of iterations is not helped by a stiffer penalty.
        exhausted = found.stop == Stop.ITERATION_LIMIT
        exhausted &= ends is not None and ends.stop[rows] == Stop.ITERATION_LIMIT
        over = np.where(infeasible, number >= _ROUNDS_TO_INFEASIBLE, settled | exhausted)
        over |= failed | late
        stop = np.where(over | (number < _MOST_ROUNDS), stop, Stop.ITERATION_LIMIT)
        # With exact data and an estimated noise level, the free optimum is a pit that no weight
        # can pull a point out of. So a search that stays put starts again on the constraints.
        x[rows] = np.where((stuck & nearest.found)[:, None], nearest.x, found.x)
        found = found._replace(
            x=np.where(np.asarray(nearest.found)[:, None], nearest.x, found.x),
            objective=np.where(infeasible, np.nan, value),
            stop=np.where(infeasible & ~late, Stop.CONSTRAINTS_NOT_MET, stop),
            iterations=found.iterations + (0 if ends is None else ends.iterations[rows]),
        )
        if ends is None:
            ends = jax.tree.map(np.array, found)
        else:
            update_ends(ends, rows, found)
        if not (rows := rows[~over]).size:
            break
    assert ends is not None
    return ends


class _RisingPenalty:
    """The weights and multipliers, by start and by row of the constraints."""

    def __init__(self, objective: Objective, first: Projection):
        self._packed = objective.packed
        # Where a constraint has no slope, its value or else 1 stands for its size.
        sizes = np.where(first.sizes > 0, first.sizes, np.abs(first.violations))
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)
        self._weights = _FIRST_WEIGHT * len(objective.measurements) / sizes**2
        self._multipliers = np.zeros(sizes.shape)
        self._last, self._largest = np.full(sizes.shape, np.inf), np.zeros(sizes.shape)

    def patches(self, rows: np.ndarray) -> Patch:
        def leaves(packed: PackedProblem) -> list[list[np.ndarray]]:
            terms = exact_terms(packed.terms)
            return [[term.weights for term in terms], [term.shifts for term in terms]]

        def by_term(table: np.ndarray) -> list[np.ndarray]:
            shapes = leaves(self._packed)[0]
            parts = np.split(table, np.cumsum([like.size for like in shapes])[:-1], axis=1)
            return [part.reshape(-1, *like.shape) for part, like in zip(parts, shapes)]

        weights = self._weights[rows]
        shifts = self._multipliers[rows] / weights
        return patch(self._packed, leaves, [by_term(weights), by_term(shifts)])

    def correction(self, rows: np.ndarray, found: Projection) -> np.ndarray:
        """What takes a search's objective to the problem's own on the constraints, to first order."""
        weights = self._weights[rows]
        force = self._multipliers[rows] + weights * np.asarray(found.violations)
        return np.sum(force * found.violations - 0.5 * force**2 / weights, axis=1)

    def was_nearly_met(self, rows: np.ndarray, found: Projection) -> np.ndarray:
        """Whether the last round had already left little to do."""
        limits = _NEARLY_MET * np.fmax(found.sizes, self._largest[rows])
        return np.all(self._last[rows] <= limits, axis=1)

    def update(self, rows: np.ndarray, found: Projection) -> tuple[np.ndarray, np.ndarray]:
        """Prepare the next round. Returns which starts need none, and which made no progress."""
        weights, last, violations = self._weights[rows], self._last[rows], found.violations
        size, cost = np.abs(violations), weights * np.asarray(violations) ** 2
        self._last[rows], self._largest[rows] = size, np.fmax(self._largest[rows], size)
        # A small penalty may only mean a small weight, unless the violation has also shrunk.
        shrunk, slow, stuck = size < 1e-2 * self._largest[rows], size > 1e-2 * last, size > last / 2
        settled = shrunk & (cost < np.where(stuck, _NEARLY_SETTLED, _SETTLED))
        settled |= size <= _ROUNDING * found.sizes
        settled |= ~found.two_sided & (size < _INEQUALITY_MET * self._largest[rows])
        stuck &= ~shrunk & ~settled
        # A shift would put an inequality's kink at the optimum. Its weight must do all the work.
        self._multipliers[rows] = np.where(
            found.two_sided, self._multipliers[rows] + weights * violations, 0
        )
        growth = np.select([settled, stuck | ~found.two_sided, slow], [1, 1000, 30], 3)
        self._weights[rows] = weights * growth
        return np.asarray(settled.all(axis=1)), np.asarray(stuck.any(axis=1))


def _projections(objective: Objective, points: Start, batch: Batch) -> Projection:
    shared = objective.packed, least_sizes(objective.nominal)
    return Batch.minor(batch.executor).run(Apply(_project_at, shared), points)


def _project_at(
    shared: tuple[PackedProblem, Array], item: tuple[Array, Patch | None]
) -> Projection:
    return project(patched(shared[0], item[1]), item[0], shared[1])
