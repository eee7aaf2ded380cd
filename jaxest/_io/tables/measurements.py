"""Turns the columns of a table into `Data`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, listing
from ..._problem.data import Data
from .axes import TimeOptions, read_labels
from .headers import REMARK, is_usual
from .long import long_columns, separates, wide_rows
from .numbers import NumberNotation, ParsedNumbers, holds_numbers, is_number
from .summaries import is_one_of, without_labels, without_summaries
from .table import Cell, CellColumn, CellTable, Header, matches, normalised, notify, quote, resolve
from .times import is_time


@dataclass(frozen=True)
class ColumnOptions:
    """What the user has said about the columns."""

    experiment: object
    output: object
    value: object
    columns: Mapping[Header, str]
    errors: Mapping[str, str]
    ignore: list[object]
    decimal: str | None
    missing: list[Cell]
    summary_labels: list[Cell] | None


def to_data(table: CellTable, options: ColumnOptions, time_options: TimeOptions) -> Data:
    if options.summary_labels is None:
        table = without_summaries(table, _experiment_column(table, options), options.columns)
    else:
        table = without_labels(table, options.summary_labels)
    named, free = _named_columns(table, options)
    error_columns = {key: table.column(name, "errors") for key, name in options.errors.items()}
    free = [column for column in free if column not in error_columns.values()]
    numeric, texts = _numeric_and_text(free, options)
    parsed = [table.time, *numeric, *error_columns.values()]
    if "value" in named:
        parsed.append(named["value"])
    notation = NumberNotation.of(parsed, options.decimal, options.missing)
    experiments = [""] * len(table.time.cells)
    if "experiment" in named:
        experiments = read_labels(named["experiment"], "experiment")
    times, time_name, clock = time_options.read(table, texts, notation, experiments)
    keys = list(zip(experiments, times.tolist()))
    long = long_columns(
        texts, numeric, named.get("output"), named.get("value"), options.columns, keys
    )

    wide = [column for column in numeric if not long or column is not long.value]
    values = {column.name: _finite(column, notation) for column in wide}
    targets, outputs = np.arange(len(keys)), []
    if long:
        labels = read_labels(long.output, "output")
        # NaN differs from itself, so it could not be part of a key.
        conditions = [np.nan_to_num(each.numbers, nan=np.inf).tolist() for each in values.values()]
        targets = wide_rows(labels, list(zip(keys, *conditions)))
        by_output = _by_output(long.output, labels, _finite(long.value, notation), values)
        values, outputs = by_output | values, list(by_output)
        texts = [column for column in texts if column is not long.output]
    if not values:
        _refuse_no_values(table, texts, notation)
    _mention_unread(texts, keys)

    renaming = dict(options.columns)
    for key in options.columns:
        if matches(key, [table.time.name]) and not matches(key, values):
            time_name = renaming.pop(key)
    names, requested = _output_names(list(values), renaming)
    errors = {}
    for key, column in error_columns.items():
        for_all_outputs = long and matches(key, [long.value.name])
        for name in outputs if for_all_outputs else [_values_named(key, names)]:
            errors[name] = _known_errors(column, notation, values[name], name)

    # Row `i` of the table goes to row `targets[i]` of the data.
    first = np.unique(targets, return_index=True)[1]

    def gather(name: str, entries: np.ndarray, empty: float) -> np.ndarray:
        gathered, present = np.full(first.size, empty), ~np.isnan(values[name].numbers)
        gathered[targets[present]] = entries[present]
        return gathered

    return Data(
        times[first],
        {names[name]: gather(name, each.numbers, np.nan) for name, each in values.items()},
        experiment=np.array(experiments)[first] if "experiment" in named else None,
        errors={names[name]: gather(name, each, np.nan) for name, each in errors.items()},
        censored={
            names[name]: gather(name, each.censored, 0.0)
            for name, each in values.items()
            if each.censored.any()
        },
        optional=[names[name] for name in values if name not in requested],
        time_name=time_name,
        time_unit=clock.unit,
        time_origin=clock.origin,
        row_numbers=np.array(table.time.row_numbers)[first],
    )


def _experiment_column(table: CellTable, options: ColumnOptions) -> CellColumn | None:
    """The column that was named, or else one that is headed 'experiment' and has no other role."""
    if options.experiment is not None:
        return table.column(options.experiment, "experiment")
    taken = [table.time.name, options.output, options.value, *options.ignore]
    for column in table.columns:
        if normalised(column.name) == "experiment" and not is_one_of(column.name, taken):
            return column
    return None


def _named_columns(
    table: CellTable, options: ColumnOptions
) -> tuple[dict[str, CellColumn], list[CellColumn]]:
    """The columns that have a stated role, and those that are still free."""
    stated = {"experiment": options.experiment, "output": options.output, "value": options.value}
    named = {"time": table.time}
    for role, name in stated.items():
        if name is not None:
            column = table.column(name, role)
            for other, earlier in named.items():
                if earlier is column:
                    raise InputError(f"Column {column.name!r} cannot be both {other}= and {role}=.")
            named[role] = column
    ignored = [table.column(name, "ignore") for name in options.ignore]
    for role, column in named.items():
        if column in ignored:
            notify(f"{table.source}: {column.name!r} is in ignore=, but was read as the {role}.")
    taken = [*named.values(), *ignored]
    free = [column for column in table.columns if column not in taken]
    if "experiment" not in named:
        if column := _experiment_column(table, options):
            named["experiment"] = column
            free.remove(column)
    elif _is_requested(named["experiment"], options):  # A dose may be both label and condition.
        free.append(named["experiment"])
    return named, free


def _is_requested(column: CellColumn, options: ColumnOptions) -> bool:
    return any(matches(name, [column.name]) for name in options.columns)


def _numeric_and_text(
    free: list[CellColumn], options: ColumnOptions
) -> tuple[list[CellColumn], list[CellColumn]]:
    numeric, texts = [], []
    for column in free:
        if _is_requested(column, options):
            numeric.append(column)
        elif not is_usual(REMARK, column.name):
            (numeric if holds_numbers(column) else texts).append(column)
    return numeric, texts


def _finite(column: CellColumn, notation: NumberNotation) -> ParsedNumbers:
    values = notation.read(column)
    for index in np.flatnonzero(np.isinf(values.numbers))[:1]:
        raise column.error(
            index,
            "is infinite. Leave it empty if it is missing, or write a value beyond the range of "
            "the instrument like '>100'.",
        )
    return values


def _by_output(
    output: CellColumn,
    labels: list[str],
    values: ParsedNumbers,
    others: Mapping[str, ParsedNumbers],
) -> dict[str, ParsedNumbers]:
    split, every = {}, np.array(labels)
    for label in dict.fromkeys(labels):
        if label in others:
            raise output.error(
                labels.index(label),
                f"is also the header of a column. Rename one, or pass ignore=[{label!r}].",
            )
        own = every == label
        split[label] = ParsedNumbers(np.where(own, values.numbers, np.nan), own * values.censored)
    return split


def _output_names(
    found: list[str], columns: Mapping[Header, str]
) -> tuple[dict[str, str], set[str]]:
    """The final name of each column, and which columns were asked for."""
    renamed = {}
    for key, new in columns.items():
        if not matches(key, found) and matches(new, found):
            raise InputError(
                f"columns= maps headers to the model's names. Write {{{new!r}: {key!r}}}."
            )
        if (old := resolve(key, found, "column of values (given in columns=)")) in renamed:
            raise InputError(f"columns= names the column {old!r} twice.")
        renamed[old] = new
    names = {name: renamed.get(name, name) for name in found}
    for new in renamed.values():
        if len(clash := [old for old in names if names[old] == new]) > 1:
            raise InputError(
                f"The columns {listing(clash)} would all be named {new!r}. Give each its own name "
                "in columns=, or leave one out with ignore=."
            )
    return names, set(renamed)


def _values_named(key: object, names: dict[str, str]) -> str:
    """The column that a key of `errors=` refers to, by its header or by its new name."""
    by_any_name = {new: old for old, new in names.items()} | {old: old for old in names}
    return by_any_name[resolve(key, list(by_any_name), "column of values (given in errors=)")]


def _known_errors(
    column: CellColumn, notation: NumberNotation, values: ParsedNumbers, name: str
) -> np.ndarray:
    errors, censored = notation.read(column)
    usable = (errors > 0) & np.isfinite(errors) & (censored == 0)
    for index in np.flatnonzero(~usable & ~np.isnan(values.numbers))[:1]:
        raise column.error(index, f"must be a positive number: the standard deviation of {name!r}.")
    return errors


def _refuse_no_values(table: CellTable, texts: list[CellColumn], notation: NumberNotation) -> None:
    for column in texts:
        if _has_units(column):
            notation.read(column)
    unread = f": {listing(column.name for column in texts)} hold only text" if texts else ""
    raise InputError(f"{table.source} has no column of numbers beside the time{unread}.")


def _has_units(column: CellColumn) -> bool:
    """Whether a column of text looks like numbers with something attached, such as '5 mg'."""
    cell = next((cell for cell in column.cells if cell != ""), "")
    number = re.match(r"[-+<>$€£(~]?([\d.,]+)", str(cell))
    return bool(number and is_number(number[1]) and not is_time(cell)) or "formula" in str(cell)


def _mention_unread(texts: list[CellColumn], keys: list[tuple[str, float]]) -> None:
    for column in texts:
        if separates(column, keys):
            advice = (
                "so rows that differ in it count as replicates. If it tells experiments apart, "
                f"pass experiment={column.name!r}; if outputs, output={column.name!r}"
            )
        elif _has_units(column):
            example = next(cell for cell in column.cells if cell != "")
            advice = f"as cells like {quote(example)} are not plain numbers"
        else:
            continue
        notify(f"{column.source}: the text in column {column.name!r} was not read, {advice}.")
