"""Picks as many independent equations as there are unknowns, and splits them into blocks.

The picking is Algorithm 3 of Berman et al.: an equation is kept if it raises the Jacobian's rank.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing
from .._linalg.stacks import independent_rows, right_singular_vectors
from .equations import Equation, build_equations
from .evaluation import ExpressionSystem
from .groups import ProblemGroup
from .lanes import common_choice

_TRIES = ((3, 1e-7), (48, 1e-7), (48, 1e-10))
"""How many random points the rank is taken at, and how far a row must stand out from the rest."""


class Subsystem(NamedTuple):
    unknowns: list[int]
    equations: list[Equation]


def square_system(group: ProblemGroup, equations: Sequence[Equation]) -> list[Equation]:
    """The earliest equations that have full rank at some random point."""
    count = len(group.shape.names)
    equations = [equation for equation in equations if equation.residual.unknowns]
    for points, threshold in _TRIES:
        size = 0
        while size < len(equations):
            size = max(4 * count, 8 * size)  # The first few are usually enough.
            rows = independent_rows(_jacobians(group, equations[:size], points), threshold)
            row_sums = np.where(rows[:, -1] < 0, np.inf, rows.sum(axis=1)).reshape(-1, points)
            if common_choice(np.isfinite(row_sums.min(axis=1))):
                best = rows[np.arange(len(row_sums)) * points + row_sums.argmin(axis=1)]
                return [equations[row] for row in common_choice(best)]
    raise _not_determined(group.of_lanes(np.array([0])))


def split(square: Sequence[Equation], *, in_stages: bool) -> list[Subsystem]:
    """Blocks that share no unknown; or, `in_stages`, smaller ones that need only earlier ones.

    The latter is the block triangular form. SciPy's graph routines would find it too, but they
    take longer to import than most problems take to solve.
    """
    owner = _match(square)
    count = len(square)
    needs = np.eye(count, dtype=bool)
    for unknown, row in owner.items():
        needs[unknown, list(square[row].residual.unknowns)] = True
    if not in_stages:
        needs |= needs.T
    for unknown in range(count):  # Warshall's transitive closure.
        needs[needs[:, unknown]] |= needs[unknown]
    groups = {tuple(np.flatnonzero(row).tolist()) for row in needs & needs.T}
    stage = (needs & ~needs.T).sum(axis=1)
    return [
        Subsystem(list(group), [square[row] for row in sorted(owner[index] for index in group)])
        for group in sorted(groups, key=lambda group: (stage[group[0]], group))
    ]


def _match(square: Sequence[Equation]) -> dict[int, int]:
    """An equation for each unknown, by augmenting paths. Full rank means that there is one."""
    owner: dict[int, int] = {}

    def place(row: int, tried: set[int]) -> bool:
        for unknown in sorted(square[row].residual.unknowns, key=owner.__contains__):
            if unknown not in tried:
                tried.add(unknown)
                if unknown not in owner or place(owner[unknown], tried):
                    owner[unknown] = row
                    return True
        return False

    for row in range(len(square)):
        place(row, set())
    return owner


def _jacobians(group: ProblemGroup, equations: Sequence[Equation], points: int) -> np.ndarray:
    """At random points of each lane, with rows and columns of like size."""
    x = _random_points(group, points)
    system = ExpressionSystem([equation.residual for equation in equations], x.shape[1])
    jacobians = system.linearise(x, np.arange(len(x)) // points)[1] * abs(x)[:, None]
    jacobians = np.where(np.isfinite(jacobians).all(axis=2, keepdims=True), jacobians, 0)
    for axis in (2, 1, 2):  # Rows, columns, and rows again.
        largest = abs(jacobians).max(axis=axis, keepdims=True, initial=0)
        jacobians = jacobians / largest.clip(min=1e-250)
    return jacobians


def _random_points(group: ProblemGroup, points: int) -> np.ndarray:
    """Many are near the smallest values allowed, since large ones saturate `exp` and `tanh`.

    Of a larger number, some are near the model's values and the upper bounds, lest the map be
    undefined elsewhere.
    """
    random = np.random.default_rng(0)
    count = len(group.shape.names)
    size = np.where(group.values == 0, 1, abs(group.values))
    middle = group.values.clip(group.lower, group.upper)
    lower = np.where(np.isfinite(group.lower), group.lower, middle - 0.7 * size)[:, None]
    upper = np.where(np.isfinite(group.upper), group.upper, middle + 0.7 * size)[:, None]
    even = lower + (upper - lower) * random.uniform(0.05, 0.95, (1, points, count))
    decades = random.uniform(0, 1, (1, points, count)) * (np.arange(points) % 6)[:, None]
    smallest = np.clip(0, lower, upper)
    x = smallest + (even - smallest) * 10**-decades
    for first, centre in ((12, middle[:, None]), (18, upper)):
        x[:, first::12] = centre + 1e-3 * (even[:, first::12] - centre)
    return x.reshape(-1, count)


def _not_determined(group: ProblemGroup) -> InputError:
    """Would more of the same measurements help? Made-up ones tell, since only rank matters."""
    count, (rank, undetermined) = len(group.shape.names), _undetermined(group)
    longer_rank, unidentifiable = _undetermined(group.extended(count + 1))
    if longer_rank == count:
        return InputError(
            f"More time points are needed: the data give {rank} independent equations for {count} "
            f"unknowns, which leaves {listing(undetermined)} undetermined. Measure "
            "more steps, away from equilibrium, or estimate fewer parameters."
        )
    return InputError(
        f"{listing(unidentifiable)} cannot be identified from these outputs, however "
        f"long the series: only {longer_rank} combinations of the {count} unknowns act on them. "
        f"Take {count - longer_rank} of those named out of `estimate`, or measure another output."
    )


def _undetermined(group: ProblemGroup) -> tuple[int, list[str]]:
    """The Jacobian's rank, and the parameters that its null space moves."""
    jacobians = _jacobians(group, build_equations(group), _TRIES[-1][0])
    values, directions = right_singular_vectors(jacobians)
    ranks = (values > 1e-10).sum(axis=1)
    rank = int(ranks.max())
    moved = np.linalg.norm(directions[ranks == rank, rank:], axis=1).max(axis=0) > 1e-5
    return rank, [name for name, undetermined in zip(group.shape.names, moved) if undetermined]
