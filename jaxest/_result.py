"""What every result can do.

Results hold data only. The generic functions here are implemented in `_edges`, so that reports,
plots and files depend on the results and never the reverse.
"""

import abc
from functools import singledispatch
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Self

import equinox as eqx

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(eqx.Module):
    """Prints as a report, renders in a notebook, and turns into a table, a plot or a file."""

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """For results made by the thousand, where equinox's constructor would take most of the time."""
        result = object.__new__(cls)
        vars(result).update(fields)
        return result

    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """The main table of this result."""

    def plot(self, *args: Any, **options: Any) -> "Figure":
        """Draw this result, and return the matplotlib figure."""
        return draw(self, *args, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write this result to a file that `jaxest.load` reads."""
        write(self, path)

    def __repr__(self) -> str:
        return render(self, "text")

    def _repr_html_(self) -> str:
        return render(self, "html")


@singledispatch
def render(result: object, style: Literal["text", "html"]) -> str:
    raise NotImplementedError(f"{type(result).__name__} has no report.")


@singledispatch
def draw(result: object, *args: Any, **options: Any) -> "Figure":
    raise NotImplementedError(f"{type(result).__name__} has no plot.")


@singledispatch
def write(result: object, path: str | PathLike[str]) -> None:
    raise NotImplementedError(f"{type(result).__name__} cannot be saved.")
