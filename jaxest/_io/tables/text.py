"""Rows from delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import re
from collections.abc import Iterator

from ..._errors import InputError
from .locate import SEARCHED_ROWS, TableLocator, is_comment
from .numbers import is_missing, is_number
from .table import Cell, CellRow, notify, to_cell

_ALIGNED = "  "  # Runs of two or more spaces, which let a header or a label hold single ones.
_SEPARATORS = ("\t", ";", ",", "|", _ALIGNED, " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_LINE_END = re.compile(r"\r*\n|\r")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_TRAILING_COMMENT = re.compile(r"(?<=\d) +# [^\t,;|\"]*$")


def decode(source: str, content: bytes, encoding: str | None) -> str:
    chosen = encoding or _marked_encoding(content)
    try:
        return content.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        row = len(_LINE_END.findall(content[: error.start].decode(chosen or "utf-8"))) + 1
    # Byte by byte, since a file that was edited on two systems holds both encodings.
    text = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    if chosen is None and not re.search("[\0\ufffd]", text):
        notify(f"{source} is not UTF-8 (row {row}): read as Windows-1252. encoding= sets another.")
        return text
    raise InputError(
        f"{source}, row {row} is not {chosen or 'UTF-8 or Windows-1252'} text. Expected a CSV, TSV "
        "or xlsx file; if it is text, pass its encoding, such as encoding='shift_jis'."
    )


def text_rows(
    source: str, text: str, separator: str | None, locator: TableLocator
) -> list[CellRow]:
    if control := _CONTROL.search(text):
        row = len(_LINE_END.findall(text, 0, control.start())) + 1
        raise InputError(
            f"{source}, row {row} holds binary data. Expected a CSV, TSV or xlsx file; if it is "
            "text, pass its encoding, such as encoding='utf-16-le'."
        )
    lines = _LINE_END.split(text.lstrip("\ufeff").rstrip("\x1a"))
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):  # Excel's convention.
        separator, lines[0] = separator or hint[1], ""
    lines = ["" if number in locator.skip_rows else line for number, line in enumerate(lines, 1)]
    separator = separator or _find_separator(source, lines[:SEARCHED_ROWS], locator)
    return list(_split(source, lines, separator))


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _find_separator(source: str, lines: list[str], locator: TableLocator) -> str:
    """The first separator that yields a time header over a row of as many cells."""
    present = [each for each in _SEPARATORS if any(each in line for line in lines)]
    ragged = []
    for separator in present:
        try:
            found = locator.find_header(_split(source, lines, separator))
        except InputError:  # Quotes need not make sense under the wrong separator.
            continue
        if found and len(found[0].cells) == len(found[1].cells):
            return separator
        ragged += [separator] if found else []
    filled = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    common = [each for each in present if 2 * sum(each in line for line in filled) > len(filled)]
    return (ragged + common + present + [","])[0]


def _split(source: str, lines: list[str], separator: str) -> Iterator[CellRow]:
    index = 0
    while index < len(lines):
        line, span = lines[index], 1
        if "#" in line and not line.lstrip().startswith("#"):
            line = _TRAILING_COMMENT.sub("", line)
        if separator.isspace() and separator != "\t":
            cells = _split_spaces(line, separator)
        elif '"' not in line or is_comment(CellRow(0, [line.lstrip()])):
            cells = line.split(separator)
        else:
            cells, span = _split_quoted(source, lines, index, separator)
        yield CellRow(index + 1, [to_cell(cell) for cell in cells])
        index += span


def _split_spaces(line: str, separator: str) -> list[str]:
    if separator == " " or '"' in line:
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^ \t]+)', line)]
    cells = []
    for cell in re.split(r"[ \t]{2,}|\t", line.strip()):
        parts = cell.split(" ")  # A wide number may leave only one space before it.
        cells += parts if all(map(_is_value, parts)) else [cell]
    return cells


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_missing(cell)


def _split_quoted(
    source: str, lines: list[str], start: int, separator: str
) -> tuple[list[str], int]:
    """The cells of a row that may run over several lines, and the number of those lines."""

    def row_lines() -> Iterator[str]:
        yield from (lines[index] + "\n" for index in range(start, len(lines)))
        raise csv.Error("a quote is never closed")

    reader = csv.reader(row_lines(), delimiter=separator, skipinitialspace=True)
    try:
        cells = next(reader)
        # Two stray quotes, such as ditto marks, make valid CSV that hides a row in a cell.
        for cell in (cell for cell in cells if "\n" in cell and separator in cell):
            parts = cell.replace("\n", separator).split(separator)
            if sum(is_number(part.strip()) for part in parts) >= 2:
                raise csv.Error(f"a quote is left open, and would swallow row {start + 2}")
    except csv.Error as error:
        raise InputError(f"{source}, row {start + 1}: {error}. Check its quotes.") from None
    return cells, reader.line_num
