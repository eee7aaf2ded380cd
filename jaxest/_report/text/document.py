"""A report as a list of blocks, and its two renderings: plain text and HTML."""

import dataclasses
import html
import math
import numbers
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from ..._result import render

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 96
R = TypeVar("R")


@dataclasses.dataclass(frozen=True)
class Heading:
    text: str

    def as_text(self) -> str:
        return f"{self.text}\n{'=' * min(len(self.text), _WIDTH)}"

    def as_html(self) -> str:
        return f"<h4>{html.escape(self.text)}</h4>"


@dataclasses.dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False

    def as_text(self) -> str:
        if self.warning:
            return textwrap.fill(f"Warning: {self.text}", _WIDTH, subsequent_indent="  ")
        return textwrap.fill(self.text, _WIDTH)

    def as_html(self) -> str:
        label = "<strong>Warning:</strong> " if self.warning else ""
        return f"<p>{label}{html.escape(self.text)}</p>"


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of cells under an optional header. Rows past `most` are counted, not shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    most: int = 40

    @classmethod
    def of_frame(cls, frame: "pd.DataFrame", caption: str = "", most: int = 40) -> "Table":
        """The columns of a DataFrame, after its index if that has a name."""
        frame = frame.reset_index() if any(frame.index.names) else frame
        rows = list(frame.itertuples(index=False, name=None))
        return cls([str(column) for column in frame.columns], rows, caption, most)

    @classmethod
    def of_facts(cls, facts: Mapping[str, Any], caption: str = "") -> "Table":
        """One labelled value on each line."""
        return cls((), [(label, cell(value)) for label, value in facts.items()], caption)

    def as_text(self) -> str:
        grid = ([list(self.header)] if self.header else []) + self._cells()
        widths = [max(map(len, column)) for column in zip(*grid)]
        aligners = [str.rjust if numeric else str.ljust for numeric in self._numeric_columns()]
        lines = [
            "  "
            + "  ".join(align(text, width) for align, text, width in zip(aligners, row, widths))
            for row in grid
        ]
        parts = [self.caption, *(line.rstrip() for line in lines), self._remainder()]
        return "\n".join(part for part in parts if part)

    def as_html(self) -> str:
        sides = ["right" if numeric else "left" for numeric in self._numeric_columns()]

        def row(tag: str, cells: Sequence[str]) -> str:
            inner = "".join(
                f'<{tag} style="text-align:{side}">{html.escape(text)}</{tag}>'
                for side, text in zip(sides, cells)
            )
            return f"<tr>{inner}</tr>"

        rows = [row("th", self.header)] if self.header else []
        rows += [row("td", cells) for cells in self._cells()]
        before, after = (
            Paragraph(text).as_html() if text else "" for text in (self.caption, self._remainder())
        )
        return f"{before}<table>{''.join(rows)}</table>{after}"

    def _cells(self) -> list[list[str]]:
        return [[cell(value) for value in row] for row in self.rows[: self.most]]

    def _numeric_columns(self) -> list[bool]:
        columns = zip(*self.rows[: self.most]) if self.rows else ([] for _ in self.header)
        return [any(isinstance(v, numbers.Real) for v in column) for column in columns]

    def _remainder(self) -> str:
        hidden = len(self.rows) - self.most
        return f"  ... and {hidden:,} more rows" if hidden > 0 else ""


@dataclasses.dataclass(frozen=True)
class Section:
    """The whole report of another result."""

    result: Any

    def as_text(self) -> str:
        return render(self.result, "text")

    def as_html(self) -> str:
        return render(self.result, "html")


Block = Heading | Paragraph | Table | Section


def report_of(kind: type[R]) -> Callable[[Callable[[R], Iterable[Block]]], Any]:
    """Register a function that yields the blocks of the report for one kind of result."""

    def register(describe: Callable[[R], Iterable[Block]]) -> Callable[[R], Iterable[Block]]:
        def rendered(result: R, style: str) -> str:
            if style == "html":
                return f"<div>{''.join(block.as_html() for block in describe(result))}</div>"
            return "\n\n".join(block.as_text() for block in describe(result))

        render.register(kind, rendered)
        return describe

    return register


def cell(value: Any) -> str:
    """A value as a report shows it: numbers to six digits, and a dash for no number."""
    if isinstance(value, bool) or getattr(value, "dtype", None) == "bool":
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        return "-" if math.isnan(value) else f"{float(value):.6g}"
    if isinstance(value, tuple | list):
        return ", ".join(cell(entry) for entry in value)
    return "-" if value is None else str(value)


def span(lower: Any, upper: Any) -> str:
    """With enough digits to tell the ends apart."""
    if math.isnan(lower) or math.isnan(upper):
        return "-"
    digits = next((d for d in range(5, 15) if f"{lower:.{d - 1}g}" != f"{upper:.{d - 1}g}"), 5)
    return f"{lower:.{digits}g} to {upper:.{digits}g}"


def counted(count: int, noun: str) -> str:
    """'1 start', '1,024 starts'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
