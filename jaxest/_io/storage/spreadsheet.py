"""CSV files that a spreadsheet opens without running any of their text as a formula."""

import enum
import numbers
import re
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from ..._atomic import as_path, replacing
from ..._config import own_settings
from ..._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Spreadsheets also accept the full-width forms of =, +, - and @.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


@own_settings
def write_csv(frame: "pd.DataFrame", path: str | PathLike[str]) -> None:
    """Write a table as CSV, with numbers at full precision and text safe to open in a spreadsheet.

    Text that a spreadsheet would take for a formula gets an apostrophe before it. The index is
    written too, unless it is unnamed whole numbers.

    Args:
        frame: The table, such as a result's `to_frame()`.
        path: The file to write. Missing folders are created.

    Returns:
        Nothing.

    Example:
        >>> import jaxest as jx
        >>> import pathlib, tempfile
        >>> import pandas as pd
        >>> table = pd.DataFrame({"strain": ["-ura", "wt"], "rate": [-0.5, 0.25]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "rates.csv")
        ...     jx.write_csv(table, path)
        ...     print(path.read_text(), end="")
        strain,rate
        '-ura,-0.5
        wt,0.25
    """
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"write_csv takes a DataFrame, such as result.to_frame(); got {type(frame).__name__}."
        )
    if frame.index.names != [None] or not (frame.index.dtype.kind in "iu" or frame.empty):
        frame = frame.reset_index(allow_duplicates=True)
    lines = [",".join(map(_cell, frame.columns))]
    for row, gaps in zip(frame.itertuples(index=False, name=None), frame.isna().to_numpy()):
        # An empty line would not count as a row.
        lines.append(",".join("" if gap else _cell(cell) for cell, gap in zip(row, gaps)) or '""')
    text = "\r\n".join(lines) + "\r\n"
    # Excel needs the byte-order mark to read anything but ASCII.
    content = text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
    with replacing(as_path(path)) as file:
        file.write(content)


def _cell(value: object) -> str:
    value = _plain(value)
    if isinstance(value, numbers.Real):
        return str(value)
    text = "'" + str(value) if _FORMULA.match(str(value)) else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _plain(value: object) -> object:
    """A value whose text does not mention NumPy's or jaxest's types."""
    if isinstance(value, enum.Enum):
        return value.value if isinstance(value.value, str) else value.name
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
