"""The result of `design`."""

from typing import TYPE_CHECKING

import numpy as np

from ..._result import Result
from ..._stored import stored_as
from ..information.fisher import Fisher

if TYPE_CHECKING:
    import pandas as pd


@stored_as(plotted_times="_curve_times", plotted_outputs="_curve", plotted_labels="_labels")
class Design(Result):
    """When to measure which outputs, and what that gains over even spacing.

    `plot()` marks the times on the outputs' curves, and compares the errors with even spacing.

    Attributes:
        times: The new times, sorted. A time that repeats is a replicate.
        outputs: What to measure at each of them.
        efficiency: How many runs of the evenly spaced experiment are worth one of this, by the
            criterion. It is infinite if even spacing does not determine what is asked for.
        efficiencies: The same for each parameter draw of a robust design. `efficiency` is their
            geometric mean.
        criterion: "D", "A", "E" or "c".
        even_times: The evenly spaced times with which the design is compared.
        existing_times: The times that are measured anyway.
        fisher: The information at the nominal values, with that of the existing measurements.
        even_fisher: The same for even spacing.
        target_errors: The standard error of a c-optimal design's target, and that under even
            spacing. It is `None` for the other criteria.
        alternatives: For each choice of outputs that was tried, the efficiency of its best design
            against this one.
        warnings: The caveats that the report prints.
        plotted_times: The candidate times.
        plotted_outputs: The outputs at those times, where an increment is cumulative.
        plotted_labels: The name of each of those curves.
    """

    times: np.ndarray
    outputs: tuple[str, ...]
    efficiency: float
    efficiencies: np.ndarray
    criterion: str
    even_times: np.ndarray
    existing_times: np.ndarray
    fisher: Fisher
    even_fisher: Fisher
    target_errors: tuple[float, float] | None
    alternatives: dict[tuple[str, ...], float]
    warnings: tuple[str, ...]
    plotted_times: np.ndarray
    plotted_outputs: np.ndarray
    plotted_labels: tuple[str, ...]

    @property
    def standard_errors(self) -> dict[str, float]:
        """The error of each parameter that is to be expected from this design."""
        return self.fisher.standard_errors

    def to_frame(self) -> "pd.DataFrame":
        """Each distinct time, and how many replicates to take at it."""
        import pandas as pd

        times, counts = np.unique(self.times, return_counts=True)
        return pd.DataFrame({"time": times, "replicates": counts})
