"""Rows from an xlsx workbook."""

import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from ..._errors import InputError, listing
from .locate import TableLocator
from .table import Cell, CellRow, resolve, to_cell


def unpacked_size(source: str, content: bytes) -> int:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise _unreadable(source, error) from None


def workbook_rows(
    source: str, content: bytes, sheet: str | int | None, locator: TableLocator, max_cells: int
) -> tuple[str, list[CellRow]]:
    """The rows of the sheet that holds the table, and what messages call that sheet."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
            sheets = _read_sheets(source, content, sheet, max_cells)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise _unreadable(source, error) from error
    tables = [name for name, rows in sheets.items() if locator.find_header(rows)]
    names = tables or [name for name, rows in sheets.items() if rows]
    if not names:
        raise InputError(f"{source} holds no table: there are no cells in {listing(sheets)}.")
    if len(names) > 1:
        how_many = "several sheets" if tables else "no sheet"
        raise InputError(
            f"{source} has {how_many} with a column of times. Choose one of {listing(names)} with "
            "sheet=."
        )
    return f"{source}, sheet {names[0]!r}", sheets[names[0]]


def _read_sheets(
    source: str, content: bytes, sheet: str | int | None, max_cells: int
) -> dict[str, list[CellRow]]:
    from openpyxl import load_workbook

    with (
        closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as values,
        closing(load_workbook(io.BytesIO(content), read_only=True)) as formulas,
    ):
        names = [each.title for each in values.worksheets]
        if sheet is None:
            names = [name for name in names if values[name].sheet_state == "visible"]
        elif isinstance(sheet, int) and 0 <= sheet < len(names):
            names = [names[sheet]]
        else:
            names = [resolve(sheet, names, "sheet")]
        return {name: _rows(source, values[name], formulas[name], max_cells) for name in names}


def _rows(source: str, values: Any, formulas: Any, max_cells: int) -> list[CellRow]:
    # Some programs state too small an extent, which would cut rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows, width = [], 0
    for number, (saved, typed) in enumerate(zip(values.iter_rows(), formulas.iter_rows()), 1):
        cells = [_cell(*pair) for pair in zip(saved, typed)]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(CellRow(number, cells))
            width = max(width, len(cells))
        if len(rows) * width > max_cells:
            raise InputError(f"{source} spans over {max_cells:,} cells. Raise max_bytes= to go on.")
    return [CellRow(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _cell(saved: Any, typed: Any) -> Cell:
    if saved.value is None and typed.data_type == "f" and saved.data_type != "str":
        return "(a formula with no result: save it from Excel)"  # Not to be taken for missing.
    return to_cell(saved.value)


def _unreadable(source: str, error: Exception) -> InputError:
    return InputError(
        f"{source} is damaged, or is not an xlsx workbook ({error}). Save it again as xlsx or CSV."
    )
