"""Picks as many independent equations as there are unknowns, and parts them into blocks.

The picking is Algorithm 3 of Berman et al.: an equation is kept if it raises the Jacobian's rank.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing
from .equations import Equation, build_equations
from .evaluation import Program
from .lanes import agreed
from .setup import Setup

_TRIES = ((3, 1e-7), (48, 1e-7), (48, 1e-10))
"""How many random points the rank is taken at, and how far a row must stand out from the rest."""


class Subsystem(NamedTuple):
    unknowns: list[int]
    equations: list[Equation]


def square_system(setup: Setup, equations: Sequence[Equation]) -> list[Equation]:
    chosen = _choose(setup, equations)
    if chosen is None:
        raise _not_determined(setup.of_lanes(np.array([0])))
    return chosen


def split(square: Sequence[Equation], *, in_stages: bool) -> list[Subsystem]:
    """Blocks that share no unknown; or, `in_stages`, smaller ones that need only earlier ones."""
    owner = _match(square)
    count = len(square)
    needs = np.eye(count, dtype=bool)
    for unknown, row in owner.items():
        needs[unknown, list(square[row].residual.unknowns)] = True
    if not in_stages:
        needs |= needs.T
    for unknown in range(count):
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


def _choose(setup: Setup, equations: Sequence[Equation]) -> list[Equation] | None:
    count = len(setup.shape.names)
    equations = [equation for equation in equations if equation.residual.unknowns]
    for points, threshold in _TRIES:
        size = 0
        while size < len(equations):
            size = max(4 * count, 8 * size)
            rows = _independent_rows(_jacobians(setup, equations[:size], points), threshold)
            lateness = np.where(rows[:, -1] < 0, np.inf, rows.sum(axis=1)).reshape(-1, points)
            if agreed(np.isfinite(lateness.min(axis=1))):
                best = rows[np.arange(len(lateness)) * points + lateness.argmin(axis=1)]
                return [equations[row] for row in agreed(best)]
    return None


def _jacobians(setup: Setup, equations: Sequence[Equation], points: int) -> np.ndarray:
    """At random points of each lane, with rows and columns of like size."""
    x = _random_points(setup, points)
    program = Program([equation.residual for equation in equations], x.shape[1])
    jacobians = program.linearise(x, np.arange(len(x)) // points)[1] * abs(x)[:, None]
    jacobians = np.where(np.isfinite(jacobians).all(axis=2, keepdims=True), jacobians, 0)
    for axis in (2, 1, 2):
        jacobians = jacobians / abs(jacobians).max(axis=axis, keepdims=True, initial=0).clip(
            min=1e-250
        )
    return jacobians


def _random_points(setup: Setup, points: int) -> np.ndarray:
    """Many are near the smallest values allowed, since large ones saturate `exp` and `tanh`.

    Of a larger number, some are near the model's values and the upper bounds, lest the map be
    undefined elsewhere.
    """
    random = np.random.default_rng(0)
    count = len(setup.shape.names)
    reach = np.where(setup.values == 0, 1, abs(setup.values))
    middle = setup.values.clip(setup.lower, setup.upper)
    lower = np.where(np.isfinite(setup.lower), setup.lower, middle - 0.7 * reach)[:, None]
    upper = np.where(np.isfinite(setup.upper), setup.upper, middle + 0.7 * reach)[:, None]
    even = lower + (upper - lower) * random.uniform(0.05, 0.95, (1, points, count))
    decades = random.uniform(0, 1, (1, points, count)) * (np.arange(points) % 6)[:, None]
    smallest = np.clip(0, lower, upper)
    x = smallest + (even - smallest) * 10**-decades
    for first, centre in ((12, middle[:, None]), (18, upper)):
        x[:, first::12] = centre + 1e-3 * (even[:, first::12] - centre)
    return x.reshape(-1, count)


def _independent_rows(jacobians: np.ndarray, threshold: float) -> np.ndarray:
    """The first rows of each matrix that fill its rank; the last is -1 if none do."""
    matrices, _, count = jacobians.shape
    rows, basis = np.full((matrices, count), -1), np.zeros((matrices, count, count))
    rank = np.zeros(matrices, int)
    for index, rest in enumerate(jacobians.swapaxes(0, 1)):
        for _ in range(2):  # Once is not orthogonal enough.
            rest = rest - np.einsum("mk,mki->mi", np.einsum("mki,mi->mk", basis, rest), basis)
        length = np.linalg.norm(rest, axis=1)
        new = np.flatnonzero((length > threshold) & (rank < count))
        basis[new, rank[new]], rows[new, rank[new]] = rest[new] / length[new, None], index
        rank[new] += 1
        if rank.min() == count:
            break
    picked = np.take_along_axis(jacobians, rows[:, :, None], axis=1)
    doubtful = np.flatnonzero(abs(np.linalg.det(picked)) < 1e-8)
    rows[doubtful[np.linalg.svd(picked[doubtful], compute_uv=False)[:, -1] < 1e-13], -1] = -1
    return rows


def _not_determined(setup: Setup) -> InputError:
    """Would more of the same measurements help? Made-up ones tell, since only rank matters."""
    count, (rank, loose) = len(setup.shape.names), _loose_parameters(setup)
    longer_rank, always_loose = _loose_parameters(setup.prolonged(count + 1))
    if longer_rank == count:
        return InputError(
            f"More time points are needed: the data give {rank} independent "
            f"equations for {count} unknowns, which leaves {listing(loose)} undetermined. Measure "
            "more steps, away from equilibrium, or estimate fewer parameters."
        )
    return InputError(
        f"{listing(always_loose)} cannot be identified from these outputs, however "
        f"long the series: only {longer_rank} combinations of the {count} unknowns act on them. "
        f"Take {count - longer_rank} of those named out of `estimate`, or measure another output."
    )


def _loose_parameters(setup: Setup) -> tuple[int, list[str]]:
    """The Jacobian's rank, and the parameters that its null space moves."""
    jacobians = _jacobians(setup, build_equations(setup), _TRIES[-1][0])
    count = jacobians.shape[2]
    padded = np.pad(jacobians, ((0, 0), (0, count), (0, 0)))
    _, values, directions = np.linalg.svd(padded, full_matrices=False)
    ranks = (values > 1e-10).sum(axis=1)
    rank = int(ranks.max())
    moved = np.linalg.norm(directions[ranks == rank, rank:], axis=1).max(axis=0) > 1e-5
    return rank, [name for name, loose in zip(setup.shape.names, moved) if loose]
