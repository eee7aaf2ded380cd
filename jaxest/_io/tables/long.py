"""Long tables, in which one column names the output and another holds its value."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, listing
from .headers import GROUP, OUTPUT, VALUE, is_usual
from .numbers import is_missing
from .table import CellColumn, matches
from .times import is_time


class LongColumns(NamedTuple):
    output: CellColumn
    value: CellColumn


def long_columns(
    texts: list[CellColumn],
    numeric: list[CellColumn],
    output: CellColumn | None,
    value: CellColumn | None,
    requested: Collection[object],
    keys: list[tuple[str, float]],
) -> LongColumns | None:
    """The output and value columns, or None for a wide table.

    `requested` holds the names in `columns=`, and `keys` each row's experiment and time.
    """
    headers = [column.name for column in texts + numeric]
    labels = [name for name in requested if not matches(name, headers)]
    texts = [column for column in texts if not any(map(is_time, column.cells))]
    naming = [c for c in texts if any(matches(name, c.labels) for name in labels)]
    outputs = [output] if output else naming or [c for c in texts if is_usual(OUTPUT, c.name)]
    values = [value] if value else [c for c in numeric if is_usual(VALUE, c.name)]
    certain = bool(output or value or naming)
    if not certain and not (outputs and values):  # The headers leave it to the shape.
        outputs = [c for c in outputs if len(c.labels) > 1]
        outputs = outputs or [
            c for c in texts if not is_usual(GROUP, c.name) and separates(c, keys)
        ]
    outputs = outputs or (texts if certain else [])
    # A column that is constant in each experiment is a condition.
    numeric = [column for column in numeric if not is_usual(GROUP, column.name)]
    values = values or [column for column in numeric if _varies(column, keys)] or numeric
    if not certain:
        asked_for = any(matches(name, [column.name for column in values]) for name in requested)
        if asked_for or not outputs or len(values) != 1:
            return None
    for keyword, found in (("output", outputs), ("value", values)):
        if len(found) != 1:
            raise InputError(
                f"This looks like a long table, but which is its {keyword} column? Name one of "
                f"{listing([c.name for c in found] or headers)} with {keyword}=. A column that "
                "tells experiments apart goes in experiment=, and one to leave out in ignore=."
            )
    return LongColumns(outputs[0], values[0])


def separates(column: CellColumn, keys: list[tuple[str, float]]) -> bool:
    """Whether a column's labels recur, and tell apart rows that share an experiment and a time."""
    if any(cell == "" for cell in column.cells) or 2 * len(column.labels) > len(keys):
        return False
    return len(set(zip(keys, column.cells))) > len(set(keys))


def wide_rows(labels: list[str], keys: list[tuple[object, ...]]) -> np.ndarray:
    """For each long row, its row in the wide table. The nth replicates of a key share a row."""
    seen: Counter[object] = Counter()
    rows: dict[object, int] = {}
    targets = []
    for label, key in zip(labels, keys):
        targets.append(rows.setdefault((key, seen[key, label]), len(rows)))
        seen[key, label] += 1
    return np.array(targets)


def _varies(column: CellColumn, keys: list[tuple[str, float]]) -> bool:
    """Whether a column has two values within some experiment."""
    pairs = {(key[0], cell) for key, cell in zip(keys, column.cells) if not is_missing(cell)}
    return len(pairs) > len({experiment for experiment, _ in pairs})
