"""What stored results and checkpoints share: above all, the names that things have in files.

A stored result names its classes and fields, and a checkpoint holds digests of such names. When one
is renamed, `stored_as` keeps the old name in the files, so that the formats do not change.
"""

import dataclasses
import io
import zipfile
from collections.abc import Callable
from typing import TypeVar

import numpy as np

Named = TypeVar("Named", bound=Callable[..., object])

_names: dict[object, str] = {}
_field_names: dict[object, dict[str, str]] = {}


def stored_as(name: str | None = None, /, **fields: str) -> Callable[[Named], Named]:
    """Declare the names in files of a renamed class or function, and of a class's renamed fields.

    For example, `@stored_as("Form", solver_options="settings")` suits a class that was released as
    `Form` with a field `settings`. Subclasses inherit the names of the fields.
    """

    def declare(target: Named) -> Named:
        declared: object = target
        if name is not None:
            _names[target] = name
        if isinstance(declared, type):
            if unknown := fields.keys() - stored_fields(declared).keys():
                raise TypeError(f"{declared.__name__} has no field {sorted(unknown)}.")
            _field_names[target] = fields
        return target

    return declare


def stored_name(target: Callable[..., object]) -> str:
    """The name in files of a class or a function."""
    return _names.get(target, target.__name__)


def stored_fields(cls: type) -> dict[str, str]:
    """Each field of a dataclass or a named tuple, with its name in files."""
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    else:
        names = getattr(cls, "_fields", ())
    renamed: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        renamed |= _field_names.get(base, {})
    return {name: renamed.get(name, name) for name in names}


class Record:
    """Stands for a dataclass of this name, with these fields, in the digests of a checkpoint.

    A class that has changed by more than its names defines a method `__identity__`, which returns
    what is digested in its place: a `Record` of its released form, or any other value.
    """

    def __init__(self, name: str, /, **fields: object) -> None:
        self.name, self.fields = name, fields


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """A .npy member of an archive. Reading it to its end is what verifies its checksum."""
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
