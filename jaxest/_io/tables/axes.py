"""The columns that say where a value belongs: its time, its experiment and its output."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import InputError, listing
from ..._problem.clock import Clock, unit_length
from .headers import is_date_header, stated_unit
from .numbers import NumberNotation, is_number
from .table import CellColumn, CellTable, normalised, notify, to_label
from .times import elapsed_times, is_clock, is_date


@dataclass(frozen=True)
class TimeOptions:
    """What the user has said about the time column."""

    unit: str | None
    origin: object
    date_order: str | None

    def read(
        self,
        table: CellTable,
        others: list[CellColumn],
        notation: NumberNotation,
        experiments: list[str],
    ) -> tuple[np.ndarray, str, Clock]:
        """Each row's time, what to call it, and what it means."""
        column = table.time
        if is_date(column.cells[0]) or is_clock(column.cells[0]):
            column = _with_dates(column, others)
            times, clock = elapsed_times(
                column, experiments, self.unit, self.origin, self.date_order
            )
            return times, f"time ({self.unit})", clock
        self._check_fits_numbers(column)
        for index, cell in enumerate(column.cells):
            if not is_number(cell):
                raise column.row_error(index, "is not a number, as a time must be")
        times, censored = notation.read(column)
        for index in np.flatnonzero(~(times > -np.inf) | (censored != 0))[:1]:
            raise column.row_error(index, "is not an exact time")
        return times, column.name, Clock(self.unit)

    def _check_fits_numbers(self, column: CellColumn) -> None:
        if self.origin is not None:
            raise column.error(0, "is a plain number; time_origin is for dates. Use Problem's t0.")
        if self.date_order is not None:
            notify(f"{column.source}: date_order= has no effect, as {column.name!r} holds numbers.")
        if self.unit is None:
            return
        stated = stated_unit(column.name) or self.unit
        if is_date_header(column.name) or unit_length(stated) != unit_length(self.unit):
            raise column.error(
                0,
                f"is a plain number, which time_unit={self.unit!r} does not convert. Leave "
                "time_unit out to use it as it is, or format the column as dates.",
            )


def read_labels(column: CellColumn, what: str) -> list[str]:
    """Each row's label. `what` is "experiment" or "output"."""
    if "" in column.cells:
        raise column.row_error(column.cells.index(""), f"must name the row's {what}")
    label_of = {cell: to_label(cell) for cell in column.cells}
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(label_of.values()):
        spellings.setdefault(normalised(label).rstrip("."), []).append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            notify(f"{column.source}: {listing(alike)} in {column.name!r} are different {what}s.")
    return [label_of[cell] for cell in column.cells]


def _with_dates(time: CellColumn, others: list[CellColumn]) -> CellColumn:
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
