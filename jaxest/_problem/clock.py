"""How dates and durations become the model's times: a unit, and the date that is time 0."""

import datetime
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from .._arrays import DATE_TYPES, Numbers, as_floats, holds_dates, is_traced
from .._errors import InputError

Date: TypeAlias = datetime.date | np.datetime64 | str
Time: TypeAlias = float | Date | datetime.timedelta | np.timedelta64
"""A number in the model's unit of time, a date (or its ISO 8601 text), or a duration."""
Times: TypeAlias = Numbers | Time | Sequence[Time]

SECOND = 10**9  # Whole nanoseconds keep differences exact.
HOUR = 3600 * SECOND
DAY = 24 * HOUR
UNITS = {
    name: length
    for names, length in {
        "ms millisecond milliseconds": SECOND // 1000,
        "s sec secs second seconds": SECOND,
        "min mins minute minutes": 60 * SECOND,
        "h hr hrs hour hours": HOUR,
        "d day days": DAY,
        "wk week weeks": 7 * DAY,
        "yr year years": 365 * DAY + 6 * HOUR,
    }.items()
    for name in names.split()
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_FIRST_DAY = datetime.datetime(1, 1, 1)
_NUMPY_EPOCH = datetime.date(1970, 1, 1).toordinal() * DAY


class Moment(NamedTuple):
    """A date or a duration. Dates count as `toordinal` does, and in UTC if they have a zone."""

    kind: Literal["date", "date with a time zone", "clock time", "duration"]
    nanoseconds: int

    def isoformat(self) -> str:
        """A date as text that reads back exactly."""
        seconds, fraction = divmod(self.nanoseconds - DAY, SECOND)
        text = (_FIRST_DAY + datetime.timedelta(seconds=seconds)).isoformat()
        zone = "" if self.kind == "date" else "+00:00"
        return text + f".{fraction:09}".rstrip("0").rstrip(".") + zone


class Clock(NamedTuple):
    """What the times of some data mean. Either part may be unknown."""

    unit: str | None = None
    origin: str | None = None
    """The date of time 0, in ISO 8601."""

    def elapsed(self, times: Times) -> np.ndarray:
        """Dates and durations as numbers. Numbers stay as they are."""
        converted = self.without_dates(times)
        try:
            return cast(np.ndarray, as_floats(converted))
        except (TypeError, ValueError) as error:
            raise InputError(f"The times must be numbers, dates or durations: {error}") from None

    def without_dates(self, times: Times | None) -> Numbers | None:
        """Dates and durations as numbers. Anything else is left for the caller to check."""
        if times is None or (entries := _dated_entries(times)) is None:
            return cast(Numbers | None, times)
        origin = None if self.origin is None else _moment(self.origin)
        numbers = np.array([self._since(origin, entry) for entry in entries])
        return numbers.reshape(np.asarray(times).shape)[()]

    def _since(self, origin: Moment | None, entry: object) -> float:
        if isinstance(entry, float) and not np.isfinite(entry):  # A steady state, or a gap.
            return entry
        if self.unit is None:
            raise InputError(
                "Dates and durations need the model's unit of time. State it with the data, as in "
                '`jx.Data(dates, values, time_unit="day", time_origin="2020-03-01")`, or convert '
                "them yourself, as in `(dates - origin) / np.timedelta64(1, 'D')`."
            )
        if (moment := _moment(entry)) is None:
            return np.nan
        if moment.kind == "duration":
            return moment.nanoseconds / unit_length(self.unit)
        if origin is None:
            raise InputError(
                f"{entry} is a date, but the data have no single date for time 0. Give them a "
                f"date as `time_origin=`, or pass a duration or a number in the unit {self.unit!r}."
            )
        if moment.kind != origin.kind:
            raise InputError(
                f"{entry} is a {moment.kind}, but the origin {self.origin} is a {origin.kind}. "
                "Give both a time zone, or neither."
            )
        return (moment.nanoseconds - origin.nanoseconds) / unit_length(self.unit)


def read_times(
    times: Times, unit: str | None, origin: Date | None, experiments: np.ndarray | None
) -> tuple[Times, Clock]:
    """The times of some data as numbers, with their clock. `experiments` labels each time."""
    if unit is not None:
        unit_length(unit)
    entries = _dated_entries(times) if unit is not None else None
    moments = [_moment(entry) for entry in entries or () if not isinstance(entry, float)]
    dates = [moment for moment in moments if moment is not None and moment.kind != "duration"]
    keyword = origin if isinstance(origin, str) and origin in ("first", "experiment") else None
    if origin is not None and (unit is None or (keyword and not dates)):
        raise InputError(f"time_origin={origin!r} is for dates, and needs `time_unit=` too.")
    if origin is not None and keyword is None:
        clock = Clock(unit, _given_origin(origin))
    else:
        clock = Clock(unit, min(dates).isoformat() if dates else None)
    if _dated_entries(times) is None:
        return times, clock
    elapsed = np.array(clock.elapsed(times))
    if not dates or experiments is None or experiments.shape != elapsed.shape:
        return elapsed, clock
    labels, group = np.unique(experiments, return_inverse=True)
    starts = np.full(labels.size, np.inf)
    np.fmin.at(starts, group, elapsed)
    if origin is None and starts.any():
        raise InputError(
            f"Experiment {str(labels[starts.argmax()])!r} starts later than another. Pass "
            "time_origin='experiment' to count from each experiment's own first time, or "
            "time_origin='first' to count from the earliest."
        )
    if keyword != "experiment" or not starts.any():
        return elapsed, clock
    for index in range(labels.size):  # Afresh, since a difference of floats would be rounded.
        own = np.flatnonzero(group == index)
        elapsed[own] = read_times([(entries or [])[row] for row in own], unit, None, None)[0]  # pyright: ignore
    return elapsed, Clock(unit)


def unit_length(unit: object) -> int:
    if str(unit).lower() not in UNITS:
        raise InputError(
            "time_unit must be 'ms', 'second', 'minute', 'hour', 'day', 'week' or 'year'; "
            f"got {unit!r}."
        )
    return UNITS[str(unit).lower()]


def _dated_entries(times: Times) -> list[object] | None:
    """The entries in a flat list, if any is a date or a duration."""
    if is_traced(times):
        return None
    try:
        array = np.asarray(times)
    except ValueError:  # Ragged lists, which the conversion to numbers reports.
        return None
    first = array.flat[0] if array.size else None
    is_text = isinstance(first, str) and _ISO_DATE.match(first) is not None
    if not (is_text or holds_dates(array)):
        return None
    # In a list, NumPy would take a plain number beside a duration for a count of its unit.
    return list(times if isinstance(times, list | tuple) and array.ndim == 1 else array.ravel())


def _given_origin(origin: Date) -> str:
    moment = _moment(origin) if isinstance(origin, (str, *DATE_TYPES)) else None
    if moment is None or moment.kind == "duration":
        raise InputError(f"time_origin must be a date, 'first' or 'experiment'; got {origin!r}.")
    return moment.isoformat()


def _moment(entry: object) -> Moment | None:
    """`None` for a missing one, NaT, which differs from itself."""
    if isinstance(entry, DATE_TYPES) and entry != entry:
        return None
    if isinstance(entry, str):
        return _from_text(entry)
    if isinstance(entry, np.datetime64):
        return Moment("date", _NUMPY_EPOCH + _numpy_nanoseconds(entry))
    if isinstance(entry, np.timedelta64):
        if np.datetime_data(entry.dtype)[0] in ("Y", "M", "generic"):
            raise InputError(f"The duration {entry} has no fixed length. Give it in days.")
        return Moment("duration", _numpy_nanoseconds(entry))
    if isinstance(entry, datetime.timedelta):
        return Moment("duration", _nanoseconds(entry) + getattr(entry, "nanoseconds", 0))
    if isinstance(entry, datetime.datetime):
        seconds = 3600 * entry.hour + 60 * entry.minute + entry.second
        count = entry.toordinal() * DAY + seconds * SECOND + 1000 * entry.microsecond
        count += getattr(entry, "nanosecond", 0)
        if (offset := entry.utcoffset()) is None:
            return Moment("date", count)
        return Moment("date with a time zone", count - _nanoseconds(offset))
    if isinstance(entry, datetime.date):
        return Moment("date", entry.toordinal() * DAY)
    raise InputError(f"{entry!r} stands among dates or durations, but is neither.")


def _from_text(text: str) -> Moment | None:
    try:
        moment = _moment(datetime.datetime.fromisoformat(text))
    except ValueError:
        raise InputError(
            f"{str(text)!r} is not a date such as '2020-04-03' or '2020-04-03 14:30'. "
            "`jx.read_data` reads other ways of writing dates."
        ) from None
    beyond = re.search(r"\.\d{6}(\d{1,3})", text)  # Python keeps only microseconds.
    if moment is None or beyond is None:
        return moment
    return moment._replace(nanoseconds=moment.nanoseconds + int(beyond[1].ljust(3, "0")))


def _nanoseconds(duration: datetime.timedelta) -> int:
    return duration.days * DAY + duration.seconds * SECOND + 1000 * duration.microseconds


def _numpy_nanoseconds(entry: np.datetime64 | np.timedelta64) -> int:
    """Nanoseconds overflow NumPy's integers after 292 years, so coarser units go by microseconds."""
    fine = np.datetime_data(entry.dtype)[0] in ("ns", "ps", "fs", "as")
    converted = entry.astype(f"{entry.dtype.kind}8[{'ns' if fine else 'us'}]")
    return int(converted.astype(np.int64)) * (1 if fine else 1000)
