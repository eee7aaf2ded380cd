"""The exceptions that jaxest raises, and helpers for wording them."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """A model, data set or argument that cannot be used. The message says how to mend it."""


class SolveError(RuntimeError):
    """A model could not be solved over the requested times."""


class FitError(SolveError):
    """No start of a fit gave a usable result."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def closest(name: object, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of."""
    folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likely intended one."""
    known = list(known)
    guess = closest(name, known)
    hint = f" Did you mean {guess!r}?" if guess else ""
    return InputError(f"There is no {kind} {name!r}.{hint} The choices are {listing(known)}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Check an argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def require_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
