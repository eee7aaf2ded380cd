"""Moves all of a design's times at once, off the grid, by SciPy's SLSQP."""

import numpy as np

from .search import DesignSearch


def polish(search: DesignSearch, times: np.ndarray) -> np.ndarray:
    """The best design near `times`. It replaces them only if it is allowed and better."""
    from scipy.optimize import LinearConstraint, minimize

    space, size = search.problem.space, times.size
    units, (lower, upper) = _units(space.grid, times), space.limits(times)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        at = np.clip(times + x * units, lower, upper)
        # These are central differences, which become one-sided at a limit.
        ends = np.clip(at + np.outer([-1e-5, 1e-5], units), lower, upper)
        value, (below, above) = search.losses_around(at, ends)
        widths = np.maximum(ends[1] - ends[0], 1e-300)
        # Each time has a share of 1 / size in the loss, so this keeps its slope of order one.
        return size * value, size * (above - below) * units / widths

    differences = np.diff(np.eye(size), axis=0) * units / units.max()
    apart = LinearConstraint(differences, (space.spacing - np.diff(times)) / units.max())
    found = minimize(
        value_and_gradient,
        np.zeros(size),
        jac=True,
        method="SLSQP",
        bounds=np.stack([lower - times, upper - times], axis=1) / units[:, None],
        constraints=[apart] if space.spacing and size > 1 else [],
        options={"maxiter": 60, "ftol": 1e-11},
    )
    moved = times + found.x * units
    # A time that all but touches a limit is put on it.
    moved = np.where(moved - lower < 1e-7 * units, lower, moved)
    moved = np.where(upper - moved < 1e-7 * units, upper, moved)
    if space.spacing:
        moved = np.clip(_spaced(moved, space.spacing, upper), lower, upper)
    else:
        moved = _with_exact_replicates(moved, 2e-3 * units)
    better = search.losses(moved).mean() < search.losses(times).mean()
    return moved if better and space.allows(moved) else times


def _units(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The scale on which each time moves, which is 20 steps of the grid around it."""
    steps = np.gradient(grid) if grid.size > 1 else np.ones(1)
    # The grid crowds where its pieces meet, so take the widest step nearby.
    nearby = np.searchsorted(grid, times)[:, None] + np.arange(-2, 3)
    return 20 * steps[np.clip(nearby, 0, steps.size - 1)].max(axis=1)


def _spaced(times: np.ndarray, spacing: float, upper: np.ndarray) -> np.ndarray:
    """Keep the spacing exactly, as SLSQP does only within its tolerance."""
    # Times keep the spacing if and only if they still rise after these offsets are taken off.
    offsets = spacing * np.arange(times.size)
    rising = np.minimum(np.maximum.accumulate(times - offsets), upper - offsets)
    return np.minimum.accumulate(rising[::-1])[::-1] + offsets


def _with_exact_replicates(times: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """The sorted times, with each run of nearly equal ones at its median."""
    order = np.argsort(times)
    firsts = np.flatnonzero(np.diff(times[order]) > tolerances[order][1:]) + 1
    runs = np.split(times[order], firsts)
    return np.concatenate([np.full(run.size, np.median(run)) for run in runs])
