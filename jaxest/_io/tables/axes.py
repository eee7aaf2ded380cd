"""The columns that say where a value belongs: its time, its experiment and its output."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import InputError, listing
from .headers import is_date_header, stated_unit
from .numbers import Notation, is_number
from .table import Column, Table, fold, notify, to_label
from .times import elapsed_times, is_clock, is_date, unit_length


@dataclass(frozen=True)
class Clock:
    """What the user has said about the time column."""

    unit: str | None
    origin: object
    date_order: str | None

    def read(
        self, table: Table, others: list[Column], notation: Notation, experiments: list[str]
    ) -> tuple[np.ndarray, str]:
        """Each row's time, and what to call it."""
        column = table.time
        if is_date(column.cells[0]) or is_clock(column.cells[0]):
            column = _with_dates(column, others)
            times = elapsed_times(column, experiments, self.unit, self.origin, self.date_order)
            return times, f"time ({self.unit})"
        self._check_fits_numbers(column)
        for index, cell in enumerate(column.cells):
            if not is_number(cell):
                raise column.error(
                    index, f"is not a number, as a time must be. {_skip(column, index)}"
                )
        times, censored = notation.read(column)
        for index in np.flatnonzero(~(times > -np.inf) | (censored != 0))[:1]:
            raise column.error(index, f"is not an exact time. {_skip(column, index)}")
        return times, column.name

    def _check_fits_numbers(self, column: Column) -> None:
        if self.origin is not None:
            raise column.error(0, "is a plain number; time_origin is for dates. Use Problem's t0.")
        if self.unit is None:
            return
        stated = stated_unit(column.name) or self.unit
        if is_date_header(column.name) or unit_length(stated) != unit_length(self.unit):
            raise column.error(
                0,
                f"is a plain number, which time_unit={self.unit!r} does not convert. Leave "
                "time_unit out to use it as it is, or format the column as dates.",
            )


def read_labels(column: Column, what: str) -> list[str]:
    if "" in column.cells:
        index = column.cells.index("")
        raise column.error(index, f"must name the row's {what}. {_skip(column, index)}")
    label_of = {cell: to_label(cell) for cell in column.cells}
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(label_of.values()):
        spellings.setdefault(fold(label).rstrip("."), []).append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            notify(f"{column.source}: {listing(alike)} in {column.name!r} are different {what}s.")
    return [label_of[cell] for cell in column.cells]


def _skip(column: Column, index: int) -> str:
    return f"Correct it, or leave the row out with skip_rows=[{column.row_numbers[index]}]."


def _with_dates(time: Column, others: list[Column]) -> Column:
    """Times of day, joined to the dates that loggers write in a column of their own."""
    dates = [column for column in others if is_date(column.cells[0])]
    if not dates or not is_clock(time.cells[0]) or "day" in str(time.cells[0]):
        return time
    if len(dates) > 1:
        raise InputError(
            f"{time.source}: which of {listing(column.name for column in dates)} dates the clock "
            f"times in {time.name!r}? Leave the others out with ignore=."
        )
    days = [re.sub(r"[T ]00:00:00$", "", str(cell)) for cell in dates[0].cells]
    return replace(time, cells=[f"{day} {clock}" for day, clock in zip(days, time.cells)])
