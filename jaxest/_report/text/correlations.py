"""The table of strong correlations, which several reports show."""

from collections.abc import Sequence

import numpy as np

from .document import Report, Table

_STRONG_CORRELATION = 0.9


def strong_correlations(names: Sequence[str], matrix: np.ndarray, decimals: int) -> Report:
    """A table of the most strongly correlated pairs, if there are any."""
    second, first = np.tril_indices(len(matrix), -1)
    yield from strong_pairs(names, first, second, matrix[second, first], decimals)


def strong_pairs(
    names: Sequence[str],
    first: np.ndarray,
    second: np.ndarray,
    correlations: np.ndarray,
    decimals: int,
    scope: str = "",
) -> Report:
    """The same among these pairs alone. `scope` ends the caption."""
    strong = np.abs(correlations) > _STRONG_CORRELATION
    found = zip(first[strong], second[strong], correlations[strong].tolist())
    if pairs := [(names[i], names[j], round(value, decimals)) for i, j, value in found]:
        pairs.sort(key=lambda pair: -abs(pair[2]))
        yield Table((), pairs, f"Correlations beyond ±{_STRONG_CORRELATION}{scope}", most=10)
