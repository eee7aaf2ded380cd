"""The DataFrame that `select_subsets` returns. Only that verb imports it, and so pandas."""

import pandas as pd

from ..._result import Presentable
from .result import SubsetRanking

COLUMNS = ("parameters", "size", "rank", "condition_number", "score")


class Subsets(Presentable, pd.DataFrame):  # pyright: ignore[reportIncompatibleVariableOverride]
    """Subsets of the parameters, best first. What is derived from it is a plain DataFrame.

    A cell of the column `parameters` is a tuple of names, which can be passed as `estimate=`.
    `score` is the length of the vector of standard errors over values. `condition_number` is that
    of the sensitivities over sigma, in the parameters' own units. Both are infinite where `rank` is
    below `size`.

    `attrs["search"]` is "exhaustive" or "greedy", and `attrs["count"]` is the number of all subsets.
    `plot(size=None)` draws the score against the condition number, for one size or for all.
    """

    def _result(self) -> SubsetRanking:
        facts = {name: self.attrs[name] for name in ("search", "count", "noise", "warnings")}
        return SubsetRanking(pd.DataFrame(self), **facts)

    def __repr__(self) -> str:
        return super().__repr__() if self._intact() else repr(pd.DataFrame(self))

    def _repr_html_(self) -> str:
        return super()._repr_html_() if self._intact() else pd.DataFrame(self).to_html()

    def _intact(self) -> bool:
        return set(COLUMNS) <= set(self.columns) and "search" in self.attrs
