"""A table from a pandas DataFrame, whose index may be the time."""

from typing import TYPE_CHECKING

from ..._errors import InputError
from ..._model.names import part_names
from ..._problem.complex_values import real_and_imaginary
from .headers import choose_time, is_time_header
from .locate import TableLocator, column_names
from .numbers import is_missing
from .table import Cell, CellColumn, CellRow, CellTable, matches, to_cell, to_label

if TYPE_CHECKING:
    import pandas as pd

_SOURCE = "The DataFrame"


def frame_table(frame: "pd.DataFrame | pd.Series", locator: TableLocator) -> CellTable:
    """Messages count the rows from 0, as `iloc` does."""
    import pandas as pd

    frame = pd.DataFrame(frame)
    if frame.columns.nlevels > 1:
        raise InputError("The DataFrame has several levels of headers. Flatten them to one.")
    headers = list(frame.columns if locator.headers is None else locator.headers)
    if len(headers) != frame.shape[1]:
        raise InputError(f"headers has {len(headers)} names for {frame.shape[1]} columns.")
    names = column_names(_SOURCE, CellRow(0, [to_cell(name) for name in headers]))
    cells = {}
    for index, name in enumerate(names):
        column = frame.iloc[:, index]
        if column.dtype.kind == "c":
            parts = (_cells(pd.Series(part)) for part in real_and_imaginary(column.to_numpy()))
            cells.update(zip(part_names(name), parts))
        else:
            cells[name] = _cells(column)
    cells = _index_columns(frame.index, names, locator.time) | cells
    locator.check_skip_rows(_SOURCE, range(len(frame)))
    rows = [
        number
        for number, row in enumerate(zip(*cells.values()))
        if number not in locator.skip_rows and not all(map(is_missing, row))
    ]
    if not rows:
        raise InputError("The DataFrame has no rows of data.")
    columns = {
        name: CellColumn(_SOURCE, name, [column[row] for row in rows], rows)
        for name, column in cells.items()
    }
    indexed = locator.time is None and "index" in columns and "index" not in names
    time = "index" if indexed else choose_time(list(columns), locator.time, _SOURCE)
    # `frame.loc["Total"] = frame.sum()` leaves its label in an index that is not otherwise read.
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    margins = [
        CellColumn(_SOURCE, "index", _cells(level.take(rows)), rows)
        for level in levels
        if level.name is None and level.dtype.kind == "O"
    ]
    return CellTable(_SOURCE, list(columns.values()), columns[time], margins)


def _index_columns(index: "pd.Index", names: list[str], time: object) -> dict[str, list[Cell]]:
    """The named levels of the index; or an unnamed index, if it serves as the time."""
    levels = {
        to_label(to_cell(name)): _cells(index.get_level_values(level))
        for level, name in enumerate(index.names)
        if name is not None
    }
    if levels or index.nlevels > 1:
        return levels
    if time is None:  # Whole numbers in an index are more often what is left of a row count.
        return {"index": _cells(index)} if _is_time(index, names) else {}
    asked = not matches(time, names) and (time == "index" or _is_time(index, names))
    return {str(time): _cells(index)} if asked else {}


def _is_time(index: "pd.Index", names: list[str]) -> bool:
    return index.dtype.kind in "fmM" and not any(map(is_time_header, names))


def _cells(series: "pd.Series | pd.Index") -> list[Cell]:
    return ["" if gap else to_cell(value) for value, gap in zip(series.tolist(), series.isna())]
