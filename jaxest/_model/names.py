"""The names of parameters: `k`, `A[0,1]`, `drug.rate`, and `k@label` for one experiment."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from .._errors import InputError, listing, unknown_name

_Value = TypeVar("_Value")


def split_label(name: str) -> tuple[str, str | None]:
    """The two parts of `name@label`. The label is `None` for a name that all experiments share."""
    base, at, label = str(name).partition("@")
    return base, label if at else None


def with_label(name: str, label: str) -> str:
    """The name of a parameter's value in one experiment."""
    return f"{name}@{label}"


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's entries, in row-major order."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def part_names(name: str) -> tuple[str, str]:
    """The names of the real and the imaginary part of a complex output or column."""
    return f"{name}.real", f"{name}.imag"


def by_part(given: Mapping[str, _Value], known: Sequence[str]) -> dict[str, _Value]:
    """Entries by output, with that of a complex output given to both of its parts."""
    whole = [name for name in given if name not in known and part_names(name)[1] in known]
    shared = {part: given[name] for name in whole for part in part_names(name)}
    return shared | {name: value for name, value in given.items() if name not in whole}


def positions_of(name: str, known: Sequence[str]) -> list[int]:
    """Where a name stands. That of an array, a module or a shared name stands for all under it."""
    key = str(name).replace(" ", "")
    prefixes = (f"{key}[", f"{key}.", with_label(key, ""))
    return [i for i, own in enumerate(known) if own in (name, key) or own.startswith(prefixes)]


def chosen_names(kind: str, given: str | Iterable[str], known: Sequence[str]) -> list[int]:
    """The positions of the names that a user chose, in that order. `kind` words the errors."""
    if not isinstance(given, Iterable):
        raise InputError(f"Expected {kind} names from {listing(known)}; got {given!r}.")
    chosen: list[int] = []
    for name in [given] if isinstance(given, str) else given:
        found = positions_of(name, known)
        if not found:
            raise unknown_name(kind, name, known)
        chosen += found
    if not chosen and kind.endswith("output"):
        raise InputError("outputs must name at least one output.")
    return list(dict.fromkeys(chosen))
