"""The result of `design`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._result import Result
from ..information.fisher import Fisher

if TYPE_CHECKING:
    import pandas as pd


class Design(Result):
    """When to measure which outputs, and what that gains over even spacing."""

    times: np.ndarray
    """The new times, sorted. A time that repeats is a replicate."""
    outputs: tuple[str, ...]
    """What to measure at each of them."""
    efficiency: float
    """How many runs of the evenly spaced experiment are worth one of this, by the criterion.
    Infinite if even spacing does not determine what is asked for."""
    efficiencies: np.ndarray
    """The same for each parameter draw of a robust design, of which it is the geometric mean."""
    criterion: str
    even_times: np.ndarray
    existing_times: np.ndarray
    fisher: Fisher
    """At the nominal values, with the existing measurements."""
    even_fisher: Fisher
    target_errors: tuple[float, float] | None
    """The standard error of a c-optimal design's target, and that under even spacing."""
    alternatives: dict[tuple[str, ...], float]
    """For each choice of outputs that was tried, its best design's efficiency against this one."""
    warnings: tuple[str, ...]
    _curve_times: np.ndarray
    _curve: np.ndarray
    """The outputs over the window. An increment is cumulative here."""
    _labels: tuple[str, ...]

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Those to be expected from this design."""
        return self.fisher.standard_errors

    def to_frame(self) -> "pd.DataFrame":
        """Each distinct time, and how many replicates to take at it."""
        import pandas as pd

        times, counts = np.unique(self.times, return_counts=True)
        return pd.DataFrame({"time": times, "replicates": counts})
