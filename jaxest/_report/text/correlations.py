"""The table of strong correlations, which several reports show."""

from collections.abc import Sequence

import numpy as np

from .document import Report, Table

_STRONG_CORRELATION = 0.9


def strong_correlations(names: Sequence[str], matrix: np.ndarray, decimals: int) -> Report:
    """A table of the most strongly correlated pairs, if there are any."""
    strong = np.argwhere(np.tril(np.abs(matrix) > _STRONG_CORRELATION, -1))
    if pairs := [(names[j], names[i], round(float(matrix[i, j]), decimals)) for i, j in strong]:
        pairs.sort(key=lambda pair: -abs(pair[2]))
        yield Table((), pairs, f"Correlations beyond ±{_STRONG_CORRELATION}", most=10)
