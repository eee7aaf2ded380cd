"""Unparsed cells that remember where they came from, so that every message can point at one."""

import datetime
import logging
import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._errors import InputError, listing, unknown_name

Cell = str | float
"""Trimmed text, or a number that its source stored as one. An empty cell is ""."""

Header = str | int
"""How an option names a column. A header such as 2020 may be given as a number."""

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
"""The byte-order mark, the zero-width space and the marks of writing direction."""


class CellRow(NamedTuple):
    number: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def at(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""

    def __str__(self) -> str:
        return quote(", ".join(map(str, self.filled)))


@dataclass(frozen=True, eq=False)
class CellColumn:
    source: str
    name: str
    cells: list[Cell]
    row_numbers: list[int]

    def error(self, index: int, problem: str) -> InputError:
        """An error about one cell. `problem` continues a sentence that begins with the cell."""
        cell = self.cells[index]
        subject = "the empty cell" if cell == "" else quote(cell)
        place = f"{self.source}, row {self.row_numbers[index]}, column {self.name!r}"
        return InputError(f"{place}: {subject} {problem}")

    def row_error(self, index: int, problem: str) -> InputError:
        """An error about a cell without which its row cannot be read."""
        advice = f"Correct it, or leave the row out with skip_rows=[{self.row_numbers[index]}]."
        return self.error(index, f"{problem}. {advice}")

    @property
    def labels(self) -> list[str]:
        """The distinct cells that are not empty, as names."""
        return [to_label(cell) for cell in dict.fromkeys(self.cells) if cell != ""]


@dataclass(frozen=True)
class CellTable:
    source: str
    columns: list[CellColumn]
    time: CellColumn
    margins: list[CellColumn]
    """Columns without a header that hold no data, such as an index, but may label a summary."""

    def without_rows(self, left_out: list[bool]) -> "CellTable":
        rows = [row for row, is_out in enumerate(left_out) if not is_out]
        if not rows:
            raise InputError(f"{self.source} has no rows of data, apart from its summaries.")
        numbers = [self.time.row_numbers[row] for row in rows]
        kept = {
            column: replace(column, cells=[column.cells[row] for row in rows], row_numbers=numbers)
            for column in self.columns
        }
        return CellTable(self.source, list(kept.values()), kept[self.time], [])

    def column(self, name: object, keyword: str) -> CellColumn:
        """The column that the argument `keyword` names."""
        names = [column.name for column in self.columns]
        return self.columns[names.index(resolve(name, names, f"column (given in {keyword}=)"))]


def to_cell(value: object) -> Cell:
    """A cell from a Python value. Dates and durations become text that reads in only one way."""
    if isinstance(value, str):
        return value.strip() if value.isascii() else value.translate(_INVISIBLE).strip()
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.seconds, 60)
        fraction = value.microseconds * 1000 + getattr(value, "nanoseconds", 0)
        return f"{value.days} days {minutes // 60}:{minutes % 60:02}:{seconds:02}.{fraction:09}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return float(value) if value == value else ""
    return str(value)


def to_label(cell: Cell) -> str:
    """A cell as a name, in which 1 and 1.0 are the same."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", unicodedata.normalize("NFC", str(cell)))


def quote(cell: Cell) -> str:
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def normalised(name: object) -> str:
    """A name without the differences that people do not mean: case, and how words are spaced."""
    text = unicodedata.normalize("NFKC", to_label(to_cell(name)))
    return " ".join(text.casefold().replace("_", " ").split())


def matches(name: object, known: Iterable[str]) -> list[str]:
    """The exact match for a name if there is one, else all the loose ones."""
    known = list(known)
    return (
        [str(name)]
        if name in known
        else [each for each in known if normalised(each) == normalised(name)]
    )


def resolve(name: object, known: list[str], kind: str) -> str:
    """The one match for a name. `kind` says in an error what was sought."""
    found = matches(name, known)
    if not found:
        raise unknown_name(kind, name, known)
    if len(found) > 1:
        raise InputError(f"The {kind} {name!r} could be {listing(found)}. Match its case exactly.")
    return found[0]


def notify(message: str) -> None:
    """Tell the user what was assumed or passed over. Python prints it unless logging is set up."""
    logging.getLogger("jaxest").warning(message)
