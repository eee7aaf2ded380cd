"""jaxest's own classes, known by their bare names so that moving one breaks no file.

A name in a file is only ever looked up among these classes. Nothing is imported because of it,
and a dataclass is filled in without running its constructor.
"""

import dataclasses
import enum
import sys
from collections.abc import Collection

from ..._errors import listing
from ..._stored import stored_fields, stored_name

_PACKAGE = __name__.partition(".")[0]


class Incompatible(Exception):
    """A file describes a class in a way that this release does not know."""


class OwnClasses:
    """The dataclasses, named tuples and enums that jaxest's imported modules define."""

    def __init__(self) -> None:
        from ... import _on_demand  # noqa: F401  (so that the classes of every verb exist)

        self._named: dict[str, set[type]] = {}
        for path, module in list(sys.modules.items()):
            for cls in vars(module).values() if path.startswith(f"{_PACKAGE}.") else ():
                if isinstance(cls, type) and cls.__module__ == path and _is_storable(cls):
                    self._named.setdefault(stored_name(cls), set()).add(cls)

    def __contains__(self, cls: type) -> bool:
        return cls in self._named.get(stored_name(cls), ())

    def find(self, name: str, fields: Collection[str] = ()) -> type:
        """The class with this name in files. Should several have it, the fields decide."""
        if name not in self._named:
            raise Incompatible(f"there is no class {name!r}")
        named = self._named[name]
        fitting = [cls for cls in named if set(fields) <= set(written_fields(cls).values())]
        first, *others = fitting or named
        if others:
            modules = listing(cls.__module__ for cls in (first, *others))
            raise Incompatible(f"{modules} each define a class {name!r}")
        return first


def _is_storable(cls: type) -> bool:
    return dataclasses.is_dataclass(cls) or issubclass(cls, enum.Enum) or hasattr(cls, "_fields")


def written_fields(cls: type) -> dict[str, str]:
    """The fields that files hold, each with its name there."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    unwritten = {field.name for field in fields if not field.metadata.get("stored", True)}
    return {name: stored for name, stored in stored_fields(cls).items() if name not in unwritten}


def build(cls: type, given: dict[str, object]) -> object:
    """An instance with the fields of a file. One that the file predates takes its default."""
    written = written_fields(cls)
    if unknown := [name for name in given if name not in written.values()]:
        raise Incompatible(f"{cls.__name__} has no field {listing(unknown)}")
    values = _defaults(cls) | {name: given[key] for name, key in written.items() if key in given}
    if absent := [key for name, key in written.items() if name not in values]:
        raise Incompatible(f"its {cls.__name__} lacks the field {listing(absent)}")
    if issubclass(cls, tuple):
        return tuple.__new__(cls, [values[name] for name in written])
    instance = object.__new__(cls)
    for name in stored_fields(cls):
        object.__setattr__(instance, name, values[name] if name in written else None)
    return instance


def _defaults(cls: type) -> dict[str, object]:
    if not dataclasses.is_dataclass(cls):
        return getattr(cls, "_field_defaults", {})
    defaults = {}
    for field in dataclasses.fields(cls):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults
