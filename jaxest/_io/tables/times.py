"""Dates, clock times and durations, turned into numbers in the model's unit of time."""

import datetime
import re

import numpy as np

from ..._errors import InputError
from ..._problem.clock import DAY, HOUR, SECOND, Clock, Moment, unit_length
from .numbers import is_number, lower_ascii
from .table import Cell, CellColumn, to_cell

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?P<hour>\d{1,6}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,](?P<fraction>\d{1,18}))?"
    r" ?(?P<half>[ap]m)?"
)
_ELAPSED = re.compile(rf"(?:(?P<days>-?\d{{1,9}}) days?,? \+?|(?P<sign>-))?{_CLOCK}")
_DATE = re.compile(
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    rf"(?:(?:t|,? +){_CLOCK} ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)


def is_date(cell: Cell) -> bool:
    return (
        isinstance(cell, str) and bool(_DATE.fullmatch(lower_ascii(cell))) and not is_number(cell)
    )


def is_clock(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_ELAPSED.fullmatch(lower_ascii(cell)))


def is_time(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell) or is_clock(cell)


def elapsed_times(
    column: CellColumn, experiments: list[str], unit: str | None, origin: object, order: str | None
) -> tuple[np.ndarray, Clock]:
    """The time from the origin to each cell, and the clock that converts further times alike."""
    order = order or _date_order(column)
    minutes_first = re.search(r"(?<!:)\bmm?:ss?\b", column.name.lower()) is not None
    moments = []
    for index, cell in enumerate(column.cells):
        try:
            moments.append(_moment(cell, order, minutes_first))
        except ValueError as error:
            raise column.error(index, f"is not a valid time: {error}.") from None
    kinds = {moment.kind for moment in moments}
    if kinds == {"clock time", "duration"}:
        moments = [Moment("duration", moment.nanoseconds) for moment in moments]
    kind = moments[0].kind
    for index, moment in enumerate(moments):
        if moment.kind != kind:
            raise column.error(index, f"is a {moment.kind}, but the first time is a {kind}.")
    if unit is None:
        raise column.error(
            0,
            f"is a {kind}. State the model's unit of time, such as time_unit='day' or 'hour'. "
            "time_origin= sets the moment that becomes time 0.",
        )
    instants = [moment.nanoseconds for moment in moments]
    if kind == "clock time":
        _refuse_midnight(column, instants, experiments)
    starts: dict[str, int] = {}
    for label, instant in zip(experiments, instants):
        starts[label] = min(instant, starts.get(label, instant))
    if origin is None:
        starts = dict.fromkeys(starts, _default_origin(column, kind, instants, starts))
    elif origin == "first":
        starts = dict.fromkeys(starts, min(instants))
    elif origin != "experiment":
        starts = dict.fromkeys(starts, _given_origin(origin, kind, order))
    length = unit_length(unit)
    times = np.array([(at - starts[label]) / length for label, at in zip(experiments, instants)])
    first, *others = set(starts.values())
    if kind == "duration" and (first or others):  # Further durations could count from either zero.
        return times, Clock()
    is_dated = kind.startswith("date") and not others
    return times, Clock(unit, Moment(kind, first).isoformat() if is_dated else None)


def _default_origin(
    column: CellColumn, kind: str, instants: list[int], starts: dict[str, int]
) -> int:
    first = min(instants)
    if kind == "duration":
        return 0
    if kind == "clock time" and 0 < first < 6 * HOUR:  # Few experiments begin in the small hours.
        raise column.error(
            instants.index(first),
            "could be a time of day or the time elapsed. Pass time_origin='first' to make it "
            "time 0, or time_origin='0:00' to keep it as it is.",
        )
    if first != (latest := max(starts.values())):
        raise column.error(
            instants.index(latest),
            "starts its experiment later than another. Pass time_origin='experiment' to count from "
            "each experiment's own first time, or time_origin='first' to count from the earliest.",
        )
    return first


def _given_origin(origin: object, kind: str, order: str | None) -> int:
    try:
        moment = _moment(to_cell(origin), order, False)
    except ValueError as error:
        raise InputError(
            f"time_origin must be 'first', 'experiment' or a {kind}; got {origin!r}: {error}."
        ) from None
    if moment.kind != kind and {moment.kind, kind} != {"clock time", "duration"}:
        raise InputError(f"time_origin must be a {kind}, as the times are; got {origin!r}.")
    return moment.nanoseconds


def _refuse_midnight(column: CellColumn, instants: list[int], experiments: list[str]) -> None:
    """A clock that goes back by over half a day has probably passed midnight."""
    first: dict[str, int] = {}
    last: dict[str, int] = {}
    for index, (label, instant) in enumerate(zip(experiments, instants)):
        if instant < first.setdefault(label, instant) and last[label] - instant > 12 * HOUR:
            raise column.error(
                index,
                "seems to be on the next day. Add a column of dates, or count on past midnight "
                "('24:30'); if it is the same day, sort the rows by time.",
            )
        last[label] = instant


def _date_order(column: CellColumn) -> str | None:
    """The order that dates like 03/04/2020 are proved to have, by a day above 12."""
    for cell in column.cells:
        match = _DATE.fullmatch(lower_ascii(str(cell)))
        if match and len(match["c"]) == 4 and all(match[part].isdigit() for part in "ab"):
            if 12 < int(match["a"]) < 32:
                return "dmy"
            if int(match["b"]) > 12:
                return "mdy"
    return None


def _moment(cell: Cell, order: str | None, minutes_first: bool) -> Moment:
    text = lower_ascii(str(cell))
    if match := _ELAPSED.fullmatch(text):
        clock = _clock(match, minutes_first)
        if match["days"] or match["sign"] or minutes_first or clock >= DAY:
            clock = -clock if match["sign"] else clock
            return Moment("duration", int(match["days"] or 0) * DAY + clock)
        return Moment("clock time", clock)
    if not (match := _DATE.fullmatch(text)):
        raise ValueError("expected a date such as 2020-04-03 or a clock time such as 14:30")
    instant = _day(match["a"], match["b"], match["c"], order) * DAY
    if match["hour"]:
        if (clock := _clock(match, False)) > DAY:
            raise ValueError("a day has 24 hours")
        instant += clock
    if not (zone := match["zone"]):
        return Moment("date", instant)
    if zone[0] in "+-":
        minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
        instant -= int(f"{zone[0]}{minutes}") * 60 * SECOND
    return Moment("date with a time zone", instant)


def _clock(match: re.Match[str], minutes_first: bool) -> int:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if minute > 59 or second > 59 or (match["half"] and not 1 <= hour <= 12):
        raise ValueError("its hours, minutes or seconds are out of range")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    if match["second"] is None and (minutes_first or match["fraction"]):  # 05:30.2 is mm:ss.
        hour, minute, second = 0, hour, minute
    fraction = int((match["fraction"] or "").ljust(9, "0")[:9])
    return hour * HOUR + (60 * minute + second) * SECOND + fraction


def _day(a: str, b: str, c: str, order: str | None) -> int:
    if a.isdigit() and len(a) == 4:
        order = "ymd"
    elif a.isalpha():
        order = "mdy"
    elif (b.isalpha() or a == b) and len(c) == 4:
        order = "dmy"
    elif order is None:
        raise ValueError(
            "the order of its day, month and year is ambiguous; pass date_order='dmy', 'mdy' or "
            "'ymd'"
        )
    parts = dict(zip(order, (a, b, c)))
    months = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(parts["m"])]
    if not (months or parts["m"].isdigit()) or not (parts["y"] + parts["d"]).isdigit():
        raise ValueError("expected a month's number or English name, and numbers beside it")
    year = int(parts["y"])
    if len(parts["y"]) <= 2:
        year += 2000 if year < 69 else 1900  # The POSIX rule, as in `strptime`.
    try:
        month = months[0] if months else int(parts["m"])
        return datetime.date(year, month, int(parts["d"])).toordinal()
    except ValueError:
        raise ValueError(f"there is no such date in the order {order!r}") from None
