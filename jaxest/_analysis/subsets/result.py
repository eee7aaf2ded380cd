"""The result of `select_subsets`, in the form that is reported, plotted and saved."""

from typing import TYPE_CHECKING

from ..._result import Result

if TYPE_CHECKING:
    import pandas as pd


class SubsetRanking(Result):
    table: "pd.DataFrame"
    search: str
    """Either "exhaustive" or "greedy"."""
    count: int
    """How many subsets there are of the sizes asked for."""
    noise: str
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        return self.table
