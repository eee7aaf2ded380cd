"""Lets a list or a DataFrame print, plot and save like any other result."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from ._result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Presented:
    """Hands each of a result's methods to a `Result` made from the container as it now is."""

    def _result(self) -> Result:
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """The main table of this result."""
        return self._result().to_frame()

    def plot(self, *args: Any, **options: Any) -> "Figure":
        """Draw this result, and return the matplotlib figure."""
        return self._result().plot(*args, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write this result to a file that `jaxest.load` reads."""
        self._result().save(path)

    def __repr__(self) -> str:
        return repr(self._result())

    def _repr_html_(self) -> str:
        return self._result()._repr_html_()
