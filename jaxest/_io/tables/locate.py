"""Finds the table among a file's rows, and accounts for every row that is not part of it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from ..._errors import InputError, listing
from ..._problem.clock import UNITS
from .headers import choose_time, is_time_header
from .numbers import holds_numbers, is_missing, is_number
from .summaries import is_one_of, statistic_words
from .table import Cell, CellColumn, CellRow, CellTable, normalised, notify, to_label
from .times import is_clock, is_date, is_time

SEARCHED_ROWS = 1000
"""The header must be among this many rows from the top."""
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|##+$)|//|```")
"""A spreadsheet's error codes start with '#' too, but are not comments."""
_CAPTION = re.compile(r"[^\W\d][\w ]*: +\S")
"""Such as 'Source: Hewitt'."""


@dataclass(frozen=True)
class TableLocator:
    """What the user has said about where the table is."""

    time: object
    headers: Sequence[str] | None
    skip_rows: frozenset[int]
    summary_labels: Sequence[Cell]

    def find_header(self, rows: Iterable[CellRow]) -> tuple[CellRow, CellRow] | None:
        """The header and the first row of data, if some row has a time under a time header."""
        header, position, comment = None, 0, None
        for row in islice(self._content(rows), SEARCHED_ROWS):
            if self.headers is not None:
                given = CellRow(row.number - 1, list(self.headers))
                if self._is_header_of(given, row) and len(row.filled) > 1:
                    return given, row
                continue
            if header and is_time(row.at(position)) and not _is_caption(row):
                return header, row
            if is_comment(row):
                comment = row
                continue
            if comment and self._is_header_of(uncommented := _uncomment(comment, row), row):
                return uncommented, row
            found, comment = self._time_position(row), None
            if found is not None and not (header and _gives_units(row, header, position)):
                header, position = row, found
        return None

    def table(self, source: str, rows: list[CellRow]) -> CellTable:
        self.check_skip_rows(source, range(1, rows[-1].number + 1))
        rows = list(self._content(rows))
        found = self.find_header(rows)
        header = found[0] if found else self._likeliest_header(source, rows)
        above = [row for row in rows if row.number <= header.number and row != header]
        below = [row for row in rows if row.number > header.number]
        names = column_names(source, header)
        position = names.index(choose_time(names, self.time, source))
        body, skipped = _split_body(source, header, position, below, self.summary_labels)
        skipped += [row for row in above if any(map(is_number, row.cells))]
        if not body:
            raise InputError(f"{source} has no rows of data below its header, {header}.")
        numbers = [row.number for row in body]
        columns = [
            CellColumn(source, name, [row.at(index) for row in body], numbers)
            for index, name in enumerate(names)
        ]
        unnamed = [column for column, cell in zip(columns, header.cells) if cell == ""]
        margins = [column for column in unnamed if _is_filler(column)]
        kept = [column for column in columns if column not in margins]
        _refuse_ragged(source, header, body, columns)
        if skipped:
            shown = "; ".join(f"row {row.number}, {row}" for row in sorted(skipped)[:5])
            more = f"; and {len(skipped) - 5} more" if len(skipped) > 5 else ""
            notify(f"{source}: not read as data: {shown}{more}.")
        return CellTable(source, kept, columns[position], margins)

    def check_skip_rows(self, source: str, rows: range) -> None:
        """Report the numbers in `skip_rows` that are not among those of the source's `rows`."""
        if absent := sorted(number for number in self.skip_rows if number not in rows):
            notify(f"{source} has no row {listing(absent)} to skip. Its first row is {rows.start}.")

    def _content(self, rows: Iterable[CellRow]) -> Iterable[CellRow]:
        return (row for row in rows if row.number not in self.skip_rows and row.filled)

    def _is_header_of(self, header: CellRow, row: CellRow) -> bool:
        position = self._time_position(header)
        return position is not None and is_time(row.at(position)) and not is_comment(row)

    def _time_position(self, row: CellRow) -> int | None:
        if len(row.filled) < 2 or any(is_date(cell) or is_clock(cell) for cell in row.cells):
            return None
        names = [to_label(cell) for cell in row.cells]
        if self.time is None:
            found = [name for name in names if is_time_header(name)]
        else:
            found = [name for name in names if normalised(name) == normalised(self.time)]
        try:
            return names.index(choose_time(found, self.time, "")) if found else None
        except InputError:  # It is the header all the same; `table` reports the ambiguity.
            return names.index(found[0])

    def _likeliest_header(self, source: str, rows: list[CellRow]) -> CellRow:
        """The likeliest header when none has times below it, so that the error can be exact."""
        rows = [row for row in rows[:SEARCHED_ROWS] if len(row.filled) > 1 and not is_comment(row)]
        if not rows:
            raise InputError(
                f"{source} holds no table: expected a row of headers, then rows with a time and "
                "values. If its cells are divided in an unusual way, pass separator=."
            )
        if self.headers is not None:
            return CellRow(rows[0].number - 1, list(self.headers))
        width = Counter(len(row.filled) for row in rows).most_common(1)[0][0]
        header = next(row for row in rows if len(row.filled) >= width)
        if all(map(is_time, header.filled)):
            raise InputError(
                f"{source}, row {header.number}: expected headers above {header}. Add them, or "
                "name the columns with headers=['time', ...]."
            )
        return header


def is_comment(row: CellRow) -> bool:
    return _COMMENT.match(str(row.at(0))) is not None


def column_names(source: str, header: CellRow) -> list[str]:
    names = [to_label(cell) or f"column {n}" for n, cell in enumerate(header.cells, 1)]
    for name, count in Counter(names).items():
        if count > 1:
            first, second, *_ = (n for n, other in enumerate(names, 1) if other == name)
            raise InputError(
                f"{source}, row {header.number}: columns {first} and {second} are both named "
                f"{name!r}. Rename one, or name all the columns with headers=[...]. Replicates go "
                "in further rows that repeat the time."
            )
    return names


def _uncomment(comment: CellRow, below: CellRow) -> CellRow:
    """A header written as a comment, as `numpy.savetxt` does."""
    cells = [str(comment.cells[0]).lstrip("#/ "), *comment.cells[1:]]
    cells = cells[1:] if cells[0] == "" and len(cells) > len(below.cells) else cells
    return CellRow(comment.number, list(cells) if len(cells) == len(below.cells) else [])


def _gives_units(row: CellRow, header: CellRow, position: int) -> bool:
    """Whether a row has a unit, such as 'day', under a header that is none, such as 'time'."""
    above, below = (normalised(each.at(position)) in UNITS for each in (header, row))
    return below and not above and len(row.cells) == len(header.cells)


def _is_caption(row: CellRow) -> bool:
    return _CAPTION.match(str(row.at(0))) is not None and len(row.filled) <= 2


def _is_filler(column: CellColumn) -> bool:
    """Whether a column without a header is empty, remarks, or the row count that pandas writes."""
    cells = [cell for cell in column.cells if not statistic_words(cell)]
    first = 1 if cells[:1] == ["1"] else 0
    counts = cells == [str(first + n) for n in range(len(cells))]
    return counts or not any(map(is_number, column.cells))


def _split_body(
    source: str, header: CellRow, position: int, rows: list[CellRow], summary_labels: Sequence[Cell]
) -> tuple[list[CellRow], list[CellRow]]:
    """The rows of data, and the other rows that the user should hear of."""
    timed = [
        row
        for row in rows
        # A summary that the user has named is taken out later, so it needs no time.
        if is_time(row.at(position)) or any(is_one_of(cell, summary_labels) for cell in row.filled)
    ]
    # Where every row starts with '#', it belongs to a label.
    body = [row for row in timed if not is_comment(row)] or timed
    numbers = {row.number for row in body}
    skipped = []
    for row in rows:
        if row.number in numbers or all(map(is_missing, row.cells)):
            continue
        if is_comment(row):
            skipped += [row] if sum(map(is_number, row.cells)) * 2 >= len(header.filled) else []
        elif _is_note(row, header, inside=bool(body) and body[0] < row < body[-1]):
            skipped.append(row)
        else:
            column = CellColumn(
                source, to_label(header.at(position)), [row.at(position)], [row.number]
            )
            raise column.row_error(0, f"is not a time, in the row {row}")
    return body, skipped


def _is_note(row: CellRow, header: CellRow, inside: bool) -> bool:
    """Whether a row without a time is prose, units or the header again, and no measurement."""
    names = [normalised(cell) for cell in row.filled]
    if names == [normalised(cell) for cell in header.filled]:
        return True
    words = len(re.findall(r"[^\W\d]{2,}", " ".join(names)))
    other_width = len(row.cells) != len(header.cells)
    if any(map(is_number, row.cells)):
        return _is_caption(row) or (other_width and words >= 3)
    # Text that fills the columns between rows of data may head a different table.
    sentence = any(name.count(" ") >= 3 for name in names)
    return not inside or len(names) == 1 or other_width or sentence


def _refuse_ragged(
    source: str, header: CellRow, body: list[CellRow], columns: list[CellColumn]
) -> None:
    """A row may stop short of remarks, but not of a column of numbers."""
    needed = 0
    for count, column in enumerate(columns, 1):
        if any(cell != "" for cell in column.cells) and holds_numbers(column):
            needed = count
    for row in body:
        if len(row.cells) < needed:
            problem = f"ends before column {columns[len(row.cells)].name!r}"
            advice = "Write NA for each missing value"
        elif any(cell != "" for cell in row.cells[len(columns) :]):
            problem = f"goes on past the last column, {columns[-1].name!r}"
            advice = "Put quotes around a cell that holds the separator (such as a decimal comma)"
        else:
            continue
        raise InputError(
            f"{source}, row {row.number}: {row} {problem}: it has {len(row.cells)} cells for "
            f"{len(header.cells)} headers. {advice}, or leave the row out with "
            f"skip_rows=[{row.number}]."
        )
