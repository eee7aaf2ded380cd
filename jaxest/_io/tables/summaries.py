"""Finds the rows that summarise other rows, such as totals and means, and leaves them out.

A word alone seldom settles it: 'total' can be a real output, and 'SD' a strain of rat. So a label
marks summaries if its values are that statistic of other rows, or if it has no time course of its
own. A summary without a valid time never comes here, since it is refused like any such row.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._errors import listing
from .headers import OUTPUT, REMARK, is_usual
from .numbers import holds_numbers, numbers_among
from .table import Cell, CellColumn, CellTable, matches, normalised, notify, to_label

_Statistic = Callable[[np.ndarray], float | np.floating]


def _by_word(groups: dict[str, list[_Statistic]]) -> dict[str, list[_Statistic]]:
    return {word: statistics for words, statistics in groups.items() for word in words.split()}


_CLEAR_WORDS = _by_word(
    {
        "total totals subtotal subtotals sum sums summe gesamt somme totale totaal": [np.sum],
        "totalt suma summa razem итого всего 合計 合计 总计 總計 합계": [np.sum],
        "mean means average averages avg mittelwert moyenne promedio": [np.mean],
        "durchschnitt gemiddelde среднее 平均 평균": [np.mean],
        "all overall summary": [np.sum, np.mean],
        "median": [np.median],
        "sd std stdev stddev dev deviation": [np.std, lambda x: np.std(x, ddof=1)],
        "sem stderr": [lambda x: np.std(x, ddof=1) / np.sqrt(len(x))],
    }
)
_DOUBTFUL_WORDS = _by_word(
    {
        "tot": [np.sum],
        "ave av media média ø": [np.mean],
        "pooled combined": [np.sum, np.mean],
        "σ": [np.sum, *_CLEAR_WORDS["sd"]],  # Σ and σ are one letter once their case is folded.
        "min minimum": [np.min],
        "max maximum": [np.max],
        "n count": [len],
        "var variance": [np.var, lambda x: np.var(x, ddof=1)],
        "se error": _CLEAR_WORDS["sem"],
        "cv range 25% 50% 75%": [],
    }
)
"""These more often mean something else, such as minutes or nitrogen."""
_WORDS = _CLEAR_WORDS | _DOUBTFUL_WORDS
_QUALIFIERS = {"grand", "sub", "standard", "st", "column", "group", "value"}
_QUALIFIERS |= {"geometric", "arithmetic", "weighted"}
_EXPLANATION = re.compile(r"(?<=\w) ?[(\[].*| (of|for|across|over) .*|\.")
"""What is dropped from a label: '(n = 3)', 'of all mice', and the points of 'S.D.'."""
_NEVER_DATA = re.compile(r"\b(sub|grand)[ -]?total")
_NEVER_AN_EXPERIMENT = {"mean", "means", "avg", "median", "sum", "stdev", "stddev", "sem"}
_CLOSING_WORDS = {"total", "totals", "sum", "mean"}
"""Alone in a table's last row, these need no other evidence."""
_MOST_CHECKED = 20
"""How many rows of a label are compared with the others, which keeps the time linear."""


@dataclass(frozen=True, eq=False)
class _SummaryLabel:
    """A label that reads like the name of a statistic, and the rows that have it."""

    column: CellColumn
    text: str
    words: list[str]
    rows: np.ndarray
    has_other_words: bool
    """As in 'Total mice', which may as well be a name, like 'total protein'."""

    @property
    def is_clear(self) -> bool:
        return not self.has_other_words and any(word in _CLEAR_WORDS for word in self.words)

    @property
    def is_never_data(self) -> bool:
        return _NEVER_DATA.search(normalised(self.text)) is not None


def without_summaries(
    table: CellTable, experiment: CellColumn | None, requested: Collection[object]
) -> CellTable:
    """The table without its summary rows, which are reported. Labels in `requested` are data."""
    columns = [column for column in table.columns + table.margins if column is not table.time]
    labels = [label for column in columns for label in _summary_labels(column, requested)]
    # A longer name counts only on a single row, since one with a time course is an ordinary name.
    labels = [label for label in labels if len(label.rows) == 1 or not label.has_other_words]
    labels = [
        label for label in labels if label.is_never_data or _has_other_labels(label.column, labels)
    ]
    if not labels:
        return table
    evidence = _SummaryEvidence(table, experiment, labels)
    summaries = [label for label in labels if label.is_clear and evidence.is_summary(label)]
    summarised = {label.column for label in summaries}
    for label in labels:
        if label.has_other_words:
            summaries += [label] if evidence.is_computed(label) and evidence.closes(label) else []
        elif not label.is_clear:  # It takes two signs out of three.
            signs = label.column in summarised, evidence.is_computed(label), evidence.closes(label)
            summaries += [label] if sum(signs) >= 2 else []

    left_out = np.zeros(len(table.time.cells), bool)
    for label in summaries:
        left_out[label.rows] = True
    if left_out.all():
        return table
    for label in labels:
        if label in summaries:
            notify(
                f"{_place(label)} marks a summary of other rows, and was not read as data. If it "
                "is a measurement, pass summary_labels=[]."
            )
        elif label.is_clear and not left_out[label.rows].all() and evidence.is_suspect(label):
            notify(
                f"{_place(label)} was read as data, since its values do not follow from the other "
                f"rows. If it marks a summary, pass summary_labels=[{label.text!r}]."
            )
    return table.without_rows(left_out.tolist())


def without_labels(table: CellTable, labels: Collection[Cell]) -> CellTable:
    """The table without the rows that hold one of the labels that the user has named."""
    left_out = np.zeros(len(table.time.cells), bool)
    for label in labels:
        found = np.zeros_like(left_out)
        for column in table.columns + table.margins:
            spellings = {cell for cell in set(column.cells) if is_one_of(cell, [label])}
            found |= [cell in spellings for cell in column.cells]
        if not found.any():
            notify(f"{table.source}: no row has the label {label!r}, given in summary_labels=.")
        left_out |= found
    return table.without_rows(left_out.tolist())


def is_one_of(cell: Cell, labels: Collection[object]) -> bool:
    """Whether a cell is one of the labels, whatever its case and spacing."""
    return any(normalised(cell) == normalised(label) for label in labels)


def statistic_words(cell: Cell, names: Collection[str] = ()) -> list[str]:
    """The statistics that a cell names, if it names nothing else but one of the `names`."""
    words = _words(cell)
    rest = " ".join(word for word in words if word not in _WORDS and word not in _QUALIFIERS)
    return [word for word in words if word in _WORDS] if not rest or rest in names else []


def _words(cell: Cell) -> list[str]:
    if not isinstance(cell, str) or not _may_be_words(cell):
        return []
    return re.findall(r"\w+%?", _EXPLANATION.sub("", normalised(cell).replace("∑", "σ")))


def _may_be_words(text: str) -> bool:
    """A quick test, which spares the numbers that fill most of a table."""
    return text[:1].isalpha() or not text[-1:].isdigit()


def _summary_labels(column: CellColumn, requested: Collection[object]) -> Iterator[_SummaryLabel]:
    texts = [cell for cell in dict.fromkeys(column.cells) if isinstance(cell, str)]
    if not any(map(_may_be_words, texts)):
        return
    # Spreadsheets call a subtotal after its group, as in 'North Total'.
    names = {" ".join(re.findall(r"\w+", cell.casefold())) for cell in [column.name, *texts]}
    for text in texts:
        alone = statistic_words(text, names)
        words = alone or [word for word in _words(text) if word in _CLEAR_WORDS]
        if words and not any(matches(name, [text]) for name in requested):
            rows = np.flatnonzero([cell == text for cell in column.cells])
            yield _SummaryLabel(column, text, words, rows, not alone)


def _has_other_labels(column: CellColumn, labels: list[_SummaryLabel]) -> bool:
    """Whether a column has rows left to summarise. A table of nothing but means is data."""
    return sum(len(label.rows) for label in labels if label.column is column) < len(column.cells)


def _place(label: _SummaryLabel) -> str:
    column = label.column
    rows = listing([column.row_numbers[row] for row in label.rows])
    noun = "row" if len(label.rows) == 1 else "rows"
    return f"{column.source}, {noun} {rows}, column {column.name!r}: {label.text!r}"


class _SummaryEvidence:
    """What the times and values of a table say about its labels."""

    def __init__(
        self, table: CellTable, experiment: CellColumn | None, labels: list[_SummaryLabel]
    ):
        self.experiment = experiment
        self.times = _codes(table.time)
        self.numbers: dict[CellColumn, np.ndarray] = {}
        self.groups: dict[CellColumn, np.ndarray] = {}
        for column in table.columns:
            if column is table.time or is_usual(REMARK, column.name):
                continue
            if column is not experiment and holds_numbers(column):
                self.numbers[column] = numbers_among(column)
            else:
                self.groups[column] = _codes(column)
        # What a summary may be of: the rows without any such label, or without a clear one.
        self.unlabelled, self.not_clear = np.ones((2, len(self.times)), bool)
        for label in sorted(labels, key=lambda label: -label.rows[-1]):
            # Other rows may be sums over one that is merely called 'Total protein'.
            self.unlabelled[label.rows] &= label.has_other_words and not self._is_last(label)
            self.not_clear[label.rows] &= not label.is_clear

    def is_summary(self, label: _SummaryLabel) -> bool:
        if label.column is self.experiment and _NEVER_AN_EXPERIMENT.intersection(label.words):
            return True
        if self._is_closing_total(label):
            return True
        return label.is_never_data or self.closes(label) or self.is_computed(label)

    def is_suspect(self, label: _SummaryLabel) -> bool:
        """Whether to say that it was kept. An output with a time course is nothing unusual."""
        return not is_usual(OUTPUT, label.column.name) or self._has_one_time(label)

    def closes(self, label: _SummaryLabel) -> bool:
        """Whether it has one time where the data have several, and is an experiment or last."""
        others = self.times[self.unlabelled]
        if is_usual(REMARK, label.column.name) or len(set(others)) < 2:
            return False
        is_apart = label.column is self.experiment or self._is_last(label)
        return self._has_one_time(label) and is_apart

    def is_computed(self, label: _SummaryLabel) -> bool:
        """Whether half of the columns hold its statistic, for some choice of the other rows."""
        rows = label.rows[:: 1 + len(label.rows) // _MOST_CHECKED]
        columns = [x for column, x in self.numbers.items() if column is not label.column]
        # A condition, such as a dose, can be the sum or the mean of the others by design.
        columns = [x for x in columns if len(set(x[rows][~np.isnan(x[rows])])) > 1] or columns
        statistics = [statistic for word in label.words for statistic in _WORDS[word]]
        for sources in zip(*(self._sources(row, label.column) for row in rows)):
            verdicts = [_follows(x[rows], [x[s] for s in sources], statistics) for x in columns]
            if 0 < verdicts.count(True) >= verdicts.count(False):
                return True
        return False

    def _is_closing_total(self, label: _SummaryLabel) -> bool:
        """A last row that says just 'Total' or the like, whatever its values; or a total of totals."""
        is_bare = normalised(label.text).strip("*: ") in _CLOSING_WORDS
        if not is_bare or not self._is_last(label) or self.unlabelled.sum() < 2:
            return False
        is_apart = not np.isin(self.times[label.rows], self.times[self.unlabelled]).any()
        first = replace(label, rows=label.rows[:1])
        return len(label.rows) == 1 or (is_apart and self.is_computed(first))

    def _is_last(self, label: _SummaryLabel) -> bool:
        return not self.unlabelled[label.rows[-1] + 1 :].any()

    def _has_one_time(self, label: _SummaryLabel) -> bool:
        return len(set(self.times[label.rows])) == 1

    def _sources(self, row: int, labelled: CellColumn) -> Iterator[np.ndarray]:
        """Each set of rows that a row could summarise."""
        position = np.arange(len(self.times))
        same_time, above = self.times == self.times[row], position < row
        for data in (self.unlabelled, self.not_clear & (position != row)):
            # The block above reaches back to the summaries before it.
            last = position[data & above].max(initial=0)
            block = above & (position > position[~data & (position < last)].max(initial=-1))
            alike = data
            for column, codes in self.groups.items():
                shared = alike & (codes == codes[row])
                if column is not labelled and shared.any():
                    alike = shared
            yield from (alike & same_time, alike & above, alike & block, alike & block & same_time)


def _codes(column: CellColumn) -> np.ndarray:
    """A whole number for each cell, which equal cells share."""
    return np.unique([to_label(cell) for cell in column.cells], return_inverse=True)[1]


def _follows(
    values: np.ndarray, sources: list[np.ndarray], statistics: list[_Statistic]
) -> bool | None:
    """Whether most values are a statistic of their sources; None if none of them can tell."""
    finite = values[np.isfinite(values)]
    decimals = next((n for n in range(12) if np.array_equal(finite.round(n), finite)), 12)
    if any(np.any(source % 1 > 0) for source in sources):
        decimals = max(decimals, 1)  # Among fractions, 4 is more likely 4.0 than rounded.
    agree = []
    for value, source in zip(values, sources):
        source = source[np.isfinite(source)]
        if np.isfinite(value) and len(source) > 1 and np.any(source != value):
            rounding = 0.5 * 10.0**-decimals + 1e-6 * abs(value)  # Or that of 32-bit floats.
            agree.append(any(abs(each(source) - value) <= rounding for each in statistics))
    return 2 * sum(agree) > len(agree) if agree else None
