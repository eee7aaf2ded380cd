"""A report as a list of blocks, and its two renderings: plain text and HTML."""

import dataclasses
import html
import numbers
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from ..._console import printable
from ..._result import Result, render
from .wording import cell

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 96
_Reported = TypeVar("_Reported", bound=Result)


@dataclasses.dataclass(frozen=True)
class Heading:
    text: str

    def as_text(self) -> str:
        return f"{self.text}\n{'=' * min(len(self.text), _WIDTH)}"

    def as_html(self) -> str:
        return f"<h4>{html.escape(self.text)}</h4>"


@dataclasses.dataclass(frozen=True)
class Alert:
    """A paragraph that is marked as a warning."""

    text: str

    def as_text(self) -> str:
        return textwrap.fill(f"Warning: {self.text}", _WIDTH, subsequent_indent="  ")

    def as_html(self) -> str:
        return f"<p><strong>Warning:</strong> {html.escape(self.text)}</p>"


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of cells under an optional header. Rows past `most` are counted, not shown."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    most: int = 40

    @classmethod
    def of_frame(cls, frame: "pd.DataFrame", caption: str = "", most: int = 40) -> "Table":
        """The columns of a DataFrame, after its index if that has a name."""
        frame = frame.reset_index() if any(frame.index.names) else frame
        rows = list(frame.itertuples(index=False, name=None))
        return cls([str(column) for column in frame.columns], rows, caption, most)

    @classmethod
    def of_facts(cls, facts: Mapping[str, object], caption: str = "") -> "Table":
        """One labelled value on each line."""
        return cls((), [(label, cell(value)) for label, value in facts.items()], caption)

    def as_text(self) -> str:
        grid = ([list(self.header)] if self.header else []) + self._cells()
        grid = [list(map(printable, row)) for row in grid]  # Spelling a name out widens it.
        widths = [max(map(len, column)) for column in zip(*grid)]
        aligners = [str.rjust if numeric else str.ljust for numeric in self._numeric_columns()]
        lines = [self.caption]
        for row in grid:
            padded = (align(text, width) for align, text, width in zip(aligners, row, widths))
            lines.append(f"  {'  '.join(padded)}".rstrip())
        return "\n".join(filter(None, [*lines, self._remainder()]))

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
        before, after = (_html(text) if text else "" for text in (self.caption, self._remainder()))
        return f"{before}<table>{''.join(rows)}</table>{after}"

    def _cells(self) -> list[list[str]]:
        return [[cell(value) for value in row] for row in self.rows[: self.most]]

    def _numeric_columns(self) -> list[bool]:
        columns = zip(*self.rows[: self.most]) if self.rows else ([] for _ in self.header)
        return [any(isinstance(v, numbers.Real) for v in column) for column in columns]

    def _remainder(self) -> str:
        hidden = len(self.rows) - self.most
        return f"  ... and {hidden:,} more rows" if hidden > 0 else ""


Block: TypeAlias = str | Heading | Alert | Table | Result
"""Text is a plain paragraph, and another result stands for the whole of its own report."""
Report: TypeAlias = Iterator[Block]


def report_of(kind: type[_Reported]) -> Callable[[Callable[[_Reported], Report]], None]:
    """Register a function that yields the blocks of the report for one kind of result."""

    def register(describe: Callable[[_Reported], Report]) -> None:
        @render.register(kind)
        def _(result: _Reported, style: str) -> str:
            if style == "html":
                return f"<div>{''.join(map(_html, describe(result)))}</div>"
            return "\n\n".join(map(_text, describe(result)))

    return register


def _text(block: Block) -> str:
    if isinstance(block, str):
        return textwrap.fill(block, _WIDTH)
    return render(block, "text") if isinstance(block, Result) else block.as_text()


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"
    return render(block, "html") if isinstance(block, Result) else block.as_html()
