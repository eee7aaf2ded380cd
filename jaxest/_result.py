"""What every result can do.

Results hold data only. `_report` and `_io` implement the generic functions at the end of this file,
so that reports, plots and files depend on the results and never the reverse.
"""

import abc
from collections.abc import Mapping
from functools import singledispatch
from os import PathLike
from typing import TYPE_CHECKING, Literal, Self, TypeVar

import equinox as eqx

from ._config import methods_with_own_settings, own_settings
from ._console import printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_Dataclass = TypeVar("_Dataclass")


@methods_with_own_settings
class Presentable:
    """The methods of a result. Derive from `Result`, unless the class must be a list or a DataFrame.

    Such a container defines `_result`, and is reported, plotted and saved as what that returns.
    """

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        methods_with_own_settings(cls)

    def _result(self) -> "Result":
        raise NotImplementedError

    def to_frame(self) -> "pd.DataFrame":
        """Give the main table of this result.

        Returns:
            A pandas DataFrame.
        """
        return self._result().to_frame()

    def plot(self, *args: object, **options: object) -> "Figure":
        """Draw this result.

        Args:
            *args: What to draw, where a result offers a choice, as in `fit.plot("residuals")`.
            **options: The same by keyword, as in `profile.plot(parameters=["k"])`.

        Returns:
            The matplotlib figure, which you can change, show or save.
        """
        return draw(self._result(), *args, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write this result to a file that `jaxest.load` reads.

        Args:
            path: The file. If its name ends in `.csv`, only the table of `to_frame` is written.
        """
        write(self._result(), path)

    @own_settings
    def __repr__(self) -> str:
        return printable(render(self._result(), "text"))

    @own_settings
    def _repr_html_(self) -> str:
        return render(self._result(), "html")


class Result(Presentable, eqx.Module):
    """The base of all results: a frozen dataclass that is also a pytree.

    It prints as a report, renders in a notebook, and turns into a table, a plot or a file.
    """

    def _result(self) -> Self:
        return self

    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """Give the main table of this result.

        Returns:
            A pandas DataFrame.
        """


def estimate_table(
    noun: str,
    estimates: Mapping[str, float],
    errors: Mapping[str, float],
    intervals: Mapping[str, tuple[float, float]],
) -> "pd.DataFrame":
    """The main table of a result that has standard errors. `noun` names its index."""
    import pandas as pd

    rows = [(value, errors[name], *intervals[name]) for name, value in estimates.items()]
    columns = pd.Index(["estimate", "standard_error", "lower", "upper"])
    return pd.DataFrame(rows, pd.Index(list(estimates), name=noun), columns)


def from_fields(cls: type[_Dataclass], fields: Mapping[str, object]) -> _Dataclass:
    """An instance of a dataclass with exactly these fields, made without running its constructor.

    Loading a file must run no code, and for results that are made by the thousand, equinox's
    constructor would take most of the time.
    """
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


@singledispatch
def render(result: Result, style: Literal["text", "html"]) -> str:
    """The report. `report_of` in `_report/text/document.py` registers one."""
    raise NotImplementedError(f"{type(result).__name__} has no report.")


@singledispatch
def draw(result: Result, *args: object, **options: object) -> "Figure":
    """The plot. The modules of `_report/plots` register theirs with `@draw.register(Class)`."""
    raise NotImplementedError(f"{type(result).__name__} has no plot.")


@singledispatch
def write(result: object, path: str | PathLike[str]) -> None:
    """Save a result. `_io/storage` registers one function for all of them."""
    raise NotImplementedError(f"{type(result).__name__} cannot be saved.")
