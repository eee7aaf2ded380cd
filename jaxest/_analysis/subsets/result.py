"""The result of `select_subsets`, in the form that is reported, plotted and saved."""

from typing import TYPE_CHECKING

from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class SubsetRanking(Result):
    """The result of `select_subsets` in the form that is saved, and that `jx.load` returns.

    Attributes:
        table: A row for each subset, the best first.
        search: Either "exhaustive" or "greedy".
        count: How many subsets there are of the sizes asked for.
        noise: The noise models and their levels, in words.
        warnings: The caveats that the report prints.
    """

    table: "pd.DataFrame"
    search: str
    count: int
    noise: str
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each subset, the best first."""
        return self.table
