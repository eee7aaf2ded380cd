"""`read_data`, and the checks on its arguments."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Literal

from ..._config import own_settings
from ..._errors import InputError, listing, require_count
from ..._problem.data import Data
from .axes import TimeOptions
from .locate import TableLocator
from .measurements import ColumnOptions, to_data
from .sources import open_table
from .table import Header, to_cell

if TYPE_CHECKING:
    import pandas as pd


@own_settings
def read_data(
    path_or_frame: "str | PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame | pd.Series",
    *,
    time: str | None = None,
    experiment: str | None = None,
    columns: Mapping[str, str] | Mapping[Header, str] | Iterable[str] | None = None,
    errors: Mapping[str, str] | None = None,
    output: str | None = None,
    value: str | None = None,
    ignore: str | Iterable[str] = (),
    missing: str | float | Iterable[str | float] = (),
    decimal: Literal[".", ","] | None = None,
    time_unit: str | None = None,
    time_origin: str | datetime.date | datetime.time | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    headers: Sequence[str] | None = None,
    skip_rows: Iterable[int] = (),
    summary_labels: str | Iterable[str] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int = 50_000_000,
) -> Data:
    """Read measurements from a CSV, TSV or xlsx file or a DataFrame, in wide or long form.

    Most tables need no option. Where one could be read in two ways, the error gives the row, the
    column and the option that settles it. Headers match whatever their case and spacing.

    Args:
        path_or_frame: A path, an open file, or a DataFrame (whose index may be the time).
        time: The header of the time column, unless it is plainly so ('time', 't', 'day', ...).
        experiment: The header of a column whose labels tell trajectories apart.
        columns: Maps headers (in a long table, output labels) to the model's names. A problem must
            use these columns; the other columns of numbers are read too, and may go unused.
        errors: Maps a column of values to the column that holds their standard deviations.
        output: In a long table, the header of the column that names each row's output.
        value: In a long table, the header of the column of values.
        ignore: Headers of columns to leave out.
        missing: Further marks for a missing value, such as 'ND' or -999.
        decimal: The decimal mark. The other mark then separates thousands.
        time_unit: For dates and clock times, the model's unit: 'ms', 'second', 'minute', 'hour',
            'day', 'week' or 'year' (365.25 days).
        time_origin: The date or clock time that becomes time 0; or 'first' for the earliest in the
            table; or 'experiment' for the earliest in each experiment.
        date_order: How to read a date such as 03/04/2020.
        headers: Names for all the columns, where the file has none or repeats one.
        skip_rows: The numbers of rows to leave out, as messages give them (a file's first is 1).
        summary_labels: The labels of the rows to leave out as summaries; `[]` keeps all rows. By
            default, a row labelled 'Total', 'Mean', 'SD' or the like is left out, with a notice,
            if its values follow from other rows or it has no time course of its own. A label that
            is named in `columns` is always data, and a summary without a time is an error.
        separator: The character between cells; ' ' for any run of spaces.
        encoding: The encoding of a text file that is not Unicode or Windows-1252.
        sheet: The name of a workbook's sheet, or its position from 0.
        max_bytes: The largest file that is read; for a workbook, the largest unpacked size.

    Returns:
        The measurements, as `jx.Problem` takes them. Whatever was assumed or left out on the way
        is reported to the `jaxest` logger, which prints it unless you have configured logging.

    Example:
        >>> import jaxest as jx
        >>> import io
        >>> file = io.StringIO("Pelts\\nday;hare;lynx\\n0;30,5;4\\n1;47,2;NA\\n")
        >>> data = jx.read_data(file, columns={"Hare": "prey"})
        >>> data.times.tolist(), data.values["prey"].tolist(), data.values["lynx"].tolist()
        ([0.0, 1.0], [30.5, 47.2], [4.0, nan])
    """
    _require_choice("decimal", decimal, (".", ","))
    _require_choice("date_order", date_order, ("dmy", "mdy", "ymd"))
    if separator is not None and (
        not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'
    ):
        raise InputError(f"separator must be one character, such as ';'; got {separator!r}.")
    if not isinstance(errors, Mapping | None):
        raise InputError(
            "errors must map each column of values to its column of standard deviations, such as "
            f"{{'conc': 'conc_sd'}}; got {errors!r}."
        )
    if not isinstance(skip_rows, Iterable):
        raise InputError(f"skip_rows must list row numbers, such as [2, 17]; got {skip_rows!r}.")
    labels = None if summary_labels is None else [to_cell(x) for x in _as_list(summary_labels)]
    locator = TableLocator(
        time,
        None if headers is None else [str(to_cell(name)) for name in _as_list(headers)],
        frozenset(require_count("A row in skip_rows", row, 0) for row in skip_rows),
        labels or [],
    )
    marks = [to_cell(mark) for mark in _as_list(missing)]
    options = ColumnOptions(
        experiment,
        output,
        value,
        _renaming(columns),
        errors or {},
        _as_list(ignore),
        decimal,
        marks,
        labels,
    )
    table = open_table(
        path_or_frame,
        locator,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        max_bytes=require_count("max_bytes", max_bytes),
    )
    return to_data(table, options, TimeOptions(time_unit, time_origin, date_order))


def _as_list(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _renaming(columns: object) -> Mapping[Header, str]:
    if not isinstance(columns, Mapping):
        columns = {} if columns is None else {name: name for name in map(str, _as_list(columns))}
    for header, name in columns.items():
        if not isinstance(name, str):
            raise InputError(f"columns= must map {header!r} to a name; got {name!r}.")
    return columns


def _require_choice(name: str, given: object, choices: tuple[str, ...]) -> None:
    if given is not None and given not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}; got {given!r}.")
