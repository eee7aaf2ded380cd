"""New starts from and between good optima, as in scatter search (Egea, Martí and Banga, 2010)."""

import numpy as np

from ..._problem.unknowns import Box

_PARENTS = 8
_DISTINCT = 0.1
"""Optima that differ by less in their objective are taken for one."""
_LEAST_SPREAD = 0.02
"""A nudge's standard deviation is one to ten times this share of the distance between the bounds."""


def distinct_optima(objective: np.ndarray) -> np.ndarray:
    """One row for each value, the best first."""
    rows: list[int] = []
    for row in np.argsort(objective)[: np.sum(~np.isnan(objective))].tolist():
        if not rows or objective[row] > objective[rows[-1]] + _DISTINCT:
            rows.append(row)
    return np.array(rows, int)


def offspring(
    ranked: np.ndarray, fresh: np.ndarray, box: Box, random: np.random.Generator
) -> np.ndarray:
    """One point for each of the `fresh` random ones, from optima that are `ranked` best first.

    A poor optimum is often right but for a few parameters, which have drifted to where they have no
    effect. So a third of the points redraw a few. A third nudge all, and a third mix two optima.
    """
    (count, size), parents = fresh.shape, ranked[:_PARENTS]
    chances = 1 / np.arange(1, len(parents) + 1)
    own, other = (
        parents[random.choice(len(parents), count, p=chances / chances.sum())] for _ in "ab"
    )
    few = random.integers(1, max(2, size // 3), (count, 1), endpoint=True)
    redrawn = np.where(random.random((count, size)).argsort(axis=1) < few, fresh, own)
    spreads = _LEAST_SPREAD * 10 ** random.random((count, 1)) * np.ptp(fresh, axis=0)
    nudged = own + spreads * random.normal(size=(count, size))
    mixed = own + random.uniform(-0.25, 1.25, (count, size)) * (other - own)
    kind = (np.arange(count) % 3)[:, None]
    mixed = np.where(np.all(own == other, axis=1, keepdims=True), nudged, mixed)
    return np.clip(
        np.select([kind == 0, kind == 1], [redrawn, nudged], mixed), box.lower, box.upper
    )
