"""Opens whatever was passed to `read_data`, telling the formats apart by their content."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from ..._errors import InputError, closest
from .frames import frame_table
from .locate import TableLocator
from .table import CellTable, notify
from .text import decode, text_rows
from .workbook import unpacked_size, workbook_rows

if TYPE_CHECKING:
    import pandas as pd

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it, or pass gzip.open(path)",
    b"PAR1": "a Parquet file. Pass pandas.read_parquet(path)",
    b"%PDF": "a PDF. Save the table as xlsx or CSV",
}


def open_table(
    given: object,
    locator: TableLocator,
    *,
    separator: str | None,
    encoding: str | None,
    sheet: str | int | None,
    max_bytes: int,
) -> CellTable:
    if _is_frame(given):
        _refuse_options("a DataFrame", separator=separator, encoding=encoding, sheet=sheet)
        return frame_table(given, locator)
    source, content = _content(given, max_bytes)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        _refuse_options("a workbook", separator=separator, encoding=encoding)
        _check_size(f"{source}, unpacked,", unpacked_size(source, content), max_bytes)
        max_cells = max_bytes // 2  # As many as a text file of that size could hold.
        return locator.table(*workbook_rows(source, content, sheet, locator, max_cells))
    if isinstance(content, bytes):
        for signature, advice in _OTHER_FORMATS.items():
            if content.startswith(signature):
                raise InputError(f"{source} is {advice}.")
        content = decode(source, content, encoding)
    elif encoding is not None:
        notify(f"{source} is open as text, so encoding= has no effect. Open it in mode 'rb'.")
    _refuse_options("a text file", sheet=sheet)
    return locator.table(source, text_rows(source, content, separator, locator))


def _is_frame(given: object) -> TypeGuard["pd.DataFrame | pd.Series"]:
    pandas = sys.modules.get("pandas")  # Slow to import, and loaded already if this is a frame.
    return pandas is not None and isinstance(given, pandas.DataFrame | pandas.Series)


def _content(given: object, max_bytes: int) -> tuple[str, str | bytes]:
    """What messages call the source, and all that it holds."""
    if read := getattr(given, "read", None):
        source, content = str(getattr(given, "name", "The file")), read(max_bytes + 1)
    elif isinstance(given, str) and "\n" in given:
        raise InputError("Expected a path, but got lines of text. Pass io.StringIO(text).")
    elif isinstance(given, str | os.PathLike):
        source, path = os.fsdecode(given), Path(given).expanduser()
        try:
            _check_size(source, path.stat().st_size, max_bytes)
            with path.open("rb") as file:
                content = file.read(max_bytes + 1)  # A pipe has no size to check beforehand.
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}.{_hint(path)}") from error
    else:
        raise InputError(
            f"Expected a path, an open file or a pandas DataFrame; got {type(given).__name__}. "
            "For arrays, use jx.Data(times, {'name': values})."
        )
    _check_size(source, len(content), max_bytes)
    return source, content


def _hint(path: Path) -> str:
    try:
        guess = closest(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return f" Did you mean {guess!r}?" if guess not in (None, path.name) else ""


def _check_size(source: str, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{source} is too large: it has at least {size:,} bytes, and the size limit is "
            f"{max_bytes:,}. Raise max_bytes= to read it anyway."
        )


def _refuse_options(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}={value!r} does not apply to {kind}. Leave it out.")
