"""Text for a stream that may not be able to encode it, such as a pipe on Windows."""

import re
import sys
import unicodedata
from typing import TextIO

_SYMBOLS = {"±": "+/-", "×": "x", "−": "-", "²": "^2", "³": "^3", "∞": "inf", "µ": "mu"}  # noqa: RUF001
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def printable(text: str, stream: TextIO | None = None) -> str:
    """Spell out the characters that `stream`, by default stdout, cannot encode: β becomes beta."""
    if text.isascii() or can_encode(text, stream):
        return text
    return "".join(c if can_encode(c, stream) else _spelled_out(c) for c in text)


def can_encode(text: str, stream: TextIO | None = None) -> bool:
    try:
        text.encode(getattr(stream or sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeError, LookupError):
        return False
    return True


def _spelled_out(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")  # Unicode has its own spelling.
        return name if greek[1] == "SMALL" else name.title()
    # Unlike a question mark, an escape keeps two names apart.
    return character.encode("ascii", "backslashreplace").decode()
