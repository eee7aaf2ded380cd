"""Chooses the scale and the first step of each profile, from the curvature at the optimum."""

import numpy as np

from ..._problem.unknowns import Box
from .linear import Spread
from .walk import Axis

_FIRST_STEP = 0.55
"""In standard errors."""


def choose_axes(
    box: Box, x: np.ndarray, spread: Spread, derived: np.ndarray, gradients: np.ndarray
) -> list[Axis]:
    """One for each unknown, and then for each derived quantity, given its value and gradient."""
    slopes = np.where(box.is_log, box.to_natural(x), 1)
    rows = np.vstack([np.diag(1 / slopes), np.nan_to_num(gradients, posinf=0, neginf=0)])
    is_log = np.append(box.is_log, np.zeros(derived.size, bool))
    lower = np.append(box.lower, np.full(derived.size, -np.inf))
    upper = np.append(box.upper, np.full(derived.size, np.inf))
    sizes = np.where(is_log, 1, np.abs(np.append(x, derived)))
    axes = []
    for index, (row, error) in enumerate(zip(rows, spread.standard_errors(rows))):
        if 0 < error < np.inf:
            stride, move = _FIRST_STEP * error, spread.half.T @ (spread.half @ row)
        else:
            stride, move = _without_error(row, spread, error, sizes[index])
        stride = min(stride, 0.5 if is_log[index] else np.inf, (upper - lower)[index] / 8)
        direction = move / (move @ row) / slopes if move @ row else np.zeros(x.size)
        stride = float(max(stride, 1e-13 * sizes[index]))
        kind = bool(is_log[index]), index >= x.size
        axes.append(Axis(float(lower[index]), float(upper[index]), *kind, stride, direction))
    return axes


def _without_error(
    row: np.ndarray, spread: Spread, error: float, size: float
) -> tuple[float, np.ndarray]:
    """The stride and the move for what is at a bound, or undetermined."""
    units = np.where(np.isfinite(spread.units), spread.units, 0)
    alone = float(np.linalg.norm(row * units))
    if error == 0 and alone > 0:
        return _FIRST_STEP * alone, np.zeros(row.size)
    return max(alone, 0.13 * size) or 0.13, units * (spread.flat.T @ (spread.flat @ (row * units)))
