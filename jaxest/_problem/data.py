"""Measurements: a table with one row for each time, and one column for each quantity."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._arrays import Numbers, as_floats, holds_complex
from .._console import printable
from .._errors import InputError, listing, unknown_name
from .clock import Clock, Date, Times, read_times

if TYPE_CHECKING:
    import pandas as pd


class Data:
    """Measured values at given times. NaN is missing; times may repeat and come in any order.

    Args:
        times: The time of each row: numbers, or with `time_unit`, dates or durations.
        values: A column of numbers for each output, and for each condition. The real and the
            imaginary part of a complex value count as two measurements.
        experiment: A label for each row. Rows with one label belong to one trajectory.
        errors: For some columns, the known standard deviation of each value. For a complex
            column, a real error holds for both parts, and a complex one gives each its own.
        censored: For some columns, -1 where the true value lies below the given one, +1 where it
            lies above, and 0 elsewhere.
        optional: Columns that a problem may leave unused. Any other unused column is an error.
        time_name: What plots call the time.
        time_unit: The model's unit of time: 'ms', 'second', 'minute', 'hour', 'day', 'week' or
            'year' (365.25 days). Dates and durations are converted to it, here and wherever a
            problem or a fit of these data is given a time.
        time_origin: The date that is time 0, by default the earliest. Where experiments start at
            different moments, 'first' is the earliest of all, and 'experiment' the earliest in each.
        row_numbers: The number that messages give each row, such as its line in a file.

    Attributes:
        times: The time of each row, as an array.
        values: The columns by name, as arrays.
        experiment: The label of each row as text, or `None` for a single experiment.
        errors: The known standard deviations, by column.
        censored: The censoring of each value, by column.
        time_unit: The unit of time, or `None` if none was given.
        time_origin: The date of time 0 as ISO 8601 text, or `None` if there is no single one.

    Example:
        >>> import jaxest as jx
        >>> jx.Data([0, 1, 0, 2], {"x": [1.0, 1.6, 2.1, 5.2]}, experiment=["a", "a", "b", "b"])
        Data(4 rows of 'x', time 0 to 2, 2 experiments)
    """

    def __init__(
        self,
        times: Times,
        values: Mapping[str, Numbers],
        *,
        experiment: str | float | Iterable[object] | None = None,
        errors: Mapping[str, Numbers] | None = None,
        censored: Mapping[str, Numbers] | None = None,
        optional: Iterable[str] = (),
        time_name: str = "time",
        time_unit: str | None = None,
        time_origin: Date | None = None,
        row_numbers: Numbers | None = None,
    ):
        labels = None if experiment is None else _labels(experiment)
        elapsed, (self.time_unit, self.time_origin) = read_times(
            times, time_unit, time_origin, labels
        )
        self.times = _numbers("times", elapsed, None)
        count = self.times.size
        if not hasattr(values, "items") or not len(values):
            raise InputError(
                'The values must be a dict of columns by output name, such as {"x": [1.0, 2.0]}; '
                f"got {type(values).__name__}."
            )
        self.values = {
            str(name): _numbers(name, column, count, may_be_complex=True)
            for name, column in values.items()
        }
        if labels is not None and labels.shape not in ((), (count,)):
            raise InputError(f"experiment has {labels.size} labels for {count} times.")
        self.experiment = None if labels is None else np.broadcast_to(labels, count).copy()
        self.errors = self._beside_values("errors", errors)
        self.censored = self._beside_values("censored", censored)
        self.optional = frozenset(optional)
        self.time_name = time_name
        self.row_numbers = None if row_numbers is None else np.asarray(row_numbers, dtype=int)
        self._check()

    def __len__(self) -> int:
        return self.times.size

    def __repr__(self) -> str:
        labels = self.experiments
        groups = f", {len(labels)} experiments" if len(labels) > 1 else ""
        return printable(
            f"Data({len(self)} rows of {listing(self.values)}, {self.time_name} "
            f"{self.times.min():g} to {self.times.max():g}{groups})"
        )

    @property
    def experiments(self) -> list[str]:
        """The experiments' labels, in order of first appearance."""
        return [""] if self.experiment is None else list(dict.fromkeys(self.experiment.tolist()))

    def row_name(self, row: int | np.integer) -> str:
        """How a message refers to a row.

        Args:
            row: The position of the row.

        Returns:
            Its number and its time.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data([0, 1, 2], {"x": [1.0, 1.6, 2.7]})
            >>> data.row_name(1)
            'row 1 (time 1)'
        """
        number = row if self.row_numbers is None else self.row_numbers[row]
        return f"row {number} ({self.time_name} {self.times[row]:.10g})"

    def elapsed(self, times: Times) -> np.ndarray:
        """Convert dates or durations to the model's time, as the times of these data were.

        Args:
            times: One or several. Numbers are returned as they are.

        Returns:
            The time since `time_origin`, counted in `time_unit`.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data(["2020-03-01", "2020-03-08"], {"x": [1.0, 2.7]}, time_unit="week")
            >>> data.elapsed(["2020-03-15", "2020-03-29"]).tolist()
            [2.0, 4.0]
        """
        return clock_of(self).elapsed(times)

    def select(self, rows: str | slice | Sequence[int] | np.ndarray) -> "Data":
        """Some of the rows.

        Args:
            rows: A mask, indices, or the label of an experiment.

        Returns:
            New data with those rows.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data([0, 1, 2], {"x": [1.0, 1.6, 2.7]})
            >>> len(data.select(data.times > 0))
            2
        """
        if isinstance(rows, str):
            if rows not in self.experiments:
                raise unknown_name("experiment", rows, self.experiments)
            rows = slice(None) if self.experiment is None else self.experiment == rows
        return Data(
            self.times[rows],
            {name: column[rows] for name, column in self.values.items()},
            experiment=None if self.experiment is None else self.experiment[rows],
            errors={name: column[rows] for name, column in self.errors.items()},
            censored={name: column[rows] for name, column in self.censored.items()},
            optional=self.optional,
            time_name=self.time_name,
            time_unit=self.time_unit,
            time_origin=self.time_origin,
            row_numbers=None if self.row_numbers is None else self.row_numbers[rows],
        )

    def to_frame(self) -> "pd.DataFrame":
        """The table in wide form.

        Returns:
            A DataFrame with the time, any experiment, and each column with its errors and censoring.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data([0, 1, 2], {"x": [1.0, 1.6, 2.7]})
            >>> list(data.to_frame())
            ['time', 'x']
        """
        import pandas as pd

        labels = {} if self.experiment is None else {"experiment": self.experiment}
        errors = {f"{name}_error": column for name, column in self.errors.items()}
        censored = {f"{name}_censored": column for name, column in self.censored.items()}
        return pd.DataFrame({self.time_name: self.times} | labels | self.values | errors | censored)

    def _beside_values(
        self, label: str, given: Mapping[str, Numbers] | None
    ) -> dict[str, np.ndarray]:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f'{label} must be a dict by column name, such as {{"x": [...]}}.')
        columns = {}
        for name, column in (given or {}).items():
            if name not in self.values:
                raise unknown_name(f"column, named in {label},", name, self.values)
            column = (
                np.full(len(self), column) if np.asarray(column, dtype=object).ndim == 0 else column
            )
            is_complex = np.iscomplexobj(self.values[name])
            columns[name] = _numbers(f"{label}[{name!r}]", column, len(self), is_complex)
            if is_complex and label == "censored":
                raise InputError(f"{name!r} is complex, so it has no order and cannot be censored.")
        return columns

    def _check(self) -> None:
        def require(good: np.ndarray, column: np.ndarray, what: str, advice: str) -> None:
            if not good.all():
                row = int(np.argmin(good))
                raise InputError(f"{what} is {column[row]:g} in {self.row_name(row)}. {advice}")

        # An infinite time stands for the steady state.
        require(self.times > -np.inf, self.times, "The time", "Every row needs a time.")
        for name, column in self.values.items():
            require(~np.isinf(column), column, repr(name), "Use NaN for a missing value.")
        for name, column in self.errors.items():
            least = (
                np.minimum(np.real(column), np.imag(column)) if np.iscomplexobj(column) else column
            )
            good = ((least > 0) & np.isfinite(column)) | np.isnan(self.values[name])
            require(good, column, f"The error of {name!r}", "A known error must be positive.")
        for name, column in self.censored.items():
            good = np.isin(column, (-1, 0, 1))
            require(good, column, f"The censoring of {name!r}", "Use -1 (below), 0 or 1 (above).")


def clock_of(data: Data) -> Clock:
    """What the times of these data mean."""
    return Clock(data.time_unit, data.time_origin)


def with_columns(
    data: Data,
    values: Mapping[str, np.ndarray],
    errors: Mapping[str, np.ndarray],
    optional: Iterable[str],
) -> Data:
    """The same rows with other columns, which are taken to be valid."""
    changed = copy.copy(data)
    changed.values, changed.errors = dict(values), dict(errors)
    changed.optional = frozenset(optional)
    return changed


def _numbers(
    name: object, entries: Times, count: int | None, may_be_complex: bool = False
) -> np.ndarray:
    try:
        is_complex = may_be_complex and holds_complex(np.asarray(entries))
        column = np.array(entries, dtype=complex) if is_complex else np.array(as_floats(entries))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} must hold numbers, with NaN for missing: {error}") from None
    if isinstance(entries, np.ma.MaskedArray):
        column[np.ma.getmaskarray(entries)] = np.nan
    if column.ndim != 1 or column.size == 0:
        raise InputError(f"{name!r} must be one non-empty column; its shape is {column.shape}.")
    if count is not None and column.size != count:
        raise InputError(
            f"{name!r} has {column.size} values for {count} times. Use NaN for a missing value."
        )
    column.flags.writeable = False
    return column


def _labels(entries: object) -> np.ndarray:
    if isinstance(entries, np.ndarray) and entries.dtype == np.dtype("datetime64[ns]"):
        entries = entries.astype("datetime64[us]")  # As objects, nanoseconds would be bare counts.
    labels = np.asarray(entries, dtype=object)
    for row, label in enumerate(labels.flat):
        if label is None or (isinstance(label, float) and np.isnan(label)):
            raise InputError(f"Row {row} has no experiment label.")
    return np.array([experiment_label(label) for label in labels.flat]).reshape(labels.shape)


def experiment_label(label: object) -> str:
    """Labels are text, and 1, 1.0 and '1' are the same one."""
    whole = isinstance(label, float) and label.is_integer()
    return str(int(label)) if whole else str(label)  # pyright: ignore[reportArgumentType]
