"""How reports write numbers, intervals and counts."""

import collections
import math
import numbers
from collections.abc import Iterable


def cell(value: object) -> str:
    """A value as a table shows it: numbers to six digits, and a dash for no number."""
    if isinstance(value, bool) or getattr(value, "dtype", None) == "bool":
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real):
        return "-" if math.isnan(value) else f"{float(value):.6g}"
    if isinstance(value, tuple | list):
        return ", ".join(cell(entry) for entry in value)
    return "-" if value is None else str(value)


def rounded(value: float, digits: int = 4) -> float:
    """To fewer significant digits. It stays a number, so that a table aligns it to the right."""
    return float(f"{value:.{digits}g}")


def span(lower: float, upper: float) -> str:
    """An interval, with enough digits to tell its ends apart."""
    if math.isnan(lower) or math.isnan(upper):
        return "-"
    digits = next((d for d in range(5, 15) if f"{lower:.{d - 1}g}" != f"{upper:.{d - 1}g}"), 5)
    return f"{lower:.{digits}g} to {upper:.{digits}g}"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def counted(count: int, noun: str) -> str:
    """'1 start', '1,024 starts'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def failures(statuses: Iterable[str]) -> str:
    """How often each status other than "converged" occurs, the most frequent first."""
    counts = collections.Counter(status for status in statuses if status != "converged")
    return ", ".join(f"{status}: {count:,}" for status, count in counts.most_common())
