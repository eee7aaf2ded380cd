"""Numbers as people write them: either decimal mark, grouped digits, missing and censored."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .table import Cell, CellColumn, quote

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "—", "."}
_BOOLEANS = {"false": 0.0, "true": 1.0}
# Unicode's own normal forms are no use here: they would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2010\u2011\u2013\u00a0\u2009\u202f\u2019\u2264\u2265", "----   '<>"
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """A number with this decimal mark, perhaps censored. Fortran writes 'd' for 'e'."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{grouping} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
    bare_point = r"|\d+\." if decimal == "." else ""
    digits = rf"(?:{whole}(?:[{decimal}]\d+)?|[{decimal}]\d+{bare_point})"
    number = rf"[+-]?(?:{digits}(?:e[+-]?\d+|d[+-]\d+)?|inf|infinity)"
    return re.compile(rf"(?:(?P<side>[<>])=?\s*)?(?P<number>{number})", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SIMPLE = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")  # Most cells; quick to check.
_TO_PYTHON = {".": str.maketrans("d", "e", ", '"), ",": str.maketrans("d,", "e.", ". '")}


class ParsedNumbers(NamedTuple):
    numbers: np.ndarray
    censored: np.ndarray
    """-1 where the number is an upper limit, 1 where it is a lower limit, and otherwise 0."""


def lower_ascii(cell: str) -> str:
    """In lower case, with the usual signs and spaces in place of typographic ones."""
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).lower()


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number, perhaps censored, under either decimal mark."""
    if not isinstance(cell, str) or _SIMPLE.fullmatch(cell):
        return True
    text = lower_ascii(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and lower_ascii(cell) in _MISSING


def is_boolean(column: CellColumn) -> bool:
    return all(str(cell).lower() in _BOOLEANS or is_missing(cell) for cell in column.cells)


def holds_numbers(column: CellColumn) -> bool:
    """False for a column of nothing but text or dates."""
    return any(map(is_number, column.cells)) or is_boolean(column)


@dataclass(frozen=True)
class NumberNotation:
    """How one table writes its numbers."""

    decimal: str
    missing: frozenset[str]

    @classmethod
    def of(
        cls, columns: list[CellColumn], decimal: str | None, missing: Iterable[Cell]
    ) -> "NumberNotation":
        marks = frozenset(lower_ascii(str(mark)) for mark in missing)
        return cls(decimal or _decimal_mark(columns), marks)

    def read(self, column: CellColumn) -> ParsedNumbers:
        values = ParsedNumbers(np.full(len(column.cells), np.nan), np.zeros(len(column.cells)))
        boolean, point = is_boolean(column), self.decimal == "."
        for index, cell in enumerate(column.cells):
            if not isinstance(cell, str) or (point and _SIMPLE.fullmatch(cell)):
                values.numbers[index] = float(cell)
            elif (text := lower_ascii(cell)) in _MISSING or text in self.missing:
                continue
            elif match := _NUMBER[self.decimal].fullmatch(text):
                values.numbers[index] = float(match["number"].translate(_TO_PYTHON[self.decimal]))
                values.censored[index] = {"<": -1, None: 0, ">": 1}[match["side"]]
            elif boolean:
                values.numbers[index] = _BOOLEANS[text]
            else:
                raise self._not_a_number(column, index)
        codes = [float(mark) for mark in self.missing if _SIMPLE.fullmatch(mark)]
        values.numbers[np.isin(values.numbers, codes) & (values.censored == 0)] = math.nan
        return values

    def _not_a_number(self, column: CellColumn, index: int) -> Exception:
        cell = column.cells[index]
        if is_number(cell):
            return column.error(index, f"is not a number with decimal={self.decimal!r}.")
        return column.error(
            index,
            f"is not a number. Correct it, or pass missing=[{quote(cell)}] if it marks a missing "
            f"value, or ignore=[{column.name!r}] to leave the column out. A value below a "
            "detection limit is written like '<0.05'.",
        )


def numbers_among(column: CellColumn) -> np.ndarray:
    """A column's numbers, with NaN for its other cells. This is a first look, and never fails."""
    texts = [lower_ascii(str(cell)) for cell in column.cells]
    counts = {mark: sum(map(bool, map(_NUMBER[mark].fullmatch, texts))) for mark in ".,"}
    decimal = "," if counts[","] > counts["."] else "."
    numbers = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if match := _NUMBER[decimal].fullmatch(text):
            numbers[index] = float(match["number"].translate(_TO_PYTHON[decimal]))
    return numbers


def _decimal_mark(columns: list[CellColumn]) -> str:
    """The mark that the cells prove. Digits are taken as grouped only if some cell proves it."""
    certain: dict[str, tuple[CellColumn, int]] = {}
    ambiguous: dict[str, tuple[CellColumn, int]] = {}
    grouped = False
    for column in columns:
        for index, cell in enumerate(column.cells):
            if not isinstance(cell, str) or ("." in certain and _SIMPLE.fullmatch(cell)):
                continue
            if not ("," in (text := lower_ascii(cell)) or "." in text):
                continue
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 2:
                ambiguous.setdefault("," if "," in text else ".", (column, index))
            elif marks:
                certain.setdefault(marks[0], (column, index))
                grouped |= _other(marks[0]) in text
    if len(certain) == 2:
        (first, at), (column, index) = certain.values()
        raise column.error(
            index,
            f"has another decimal mark than {quote(first.cells[at])} in row "
            f"{first.row_numbers[at]}, column {first.name!r}. Use one mark throughout.",
        )
    decimal = next(iter(certain), ".")
    if _other(decimal) in ambiguous and not grouped:
        column, index = ambiguous[_other(decimal)]
        raise column.error(
            index,
            "could have a decimal mark or a thousands separator. Say which mark is the decimal "
            "one, with decimal=',' or decimal='.'.",
        )
    return decimal


def _other(mark: str) -> str:
    return "," if mark == "." else "."
