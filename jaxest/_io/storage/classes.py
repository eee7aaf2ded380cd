"""jaxest's own classes, known by their bare names so that moving one breaks no file.

A name in a file is only ever looked up among these classes. Nothing is imported because of it,
and a dataclass is filled in without running its constructor.
"""

import dataclasses
import enum
import importlib
import pkgutil
import sys
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from typing import Any

from ..._errors import listing

_PACKAGE = __name__.partition(".")[0]


class Incompatible(Exception):
    """A file describes a class in a way that this release does not know."""


def member_names(cls: type) -> list[str] | None:
    """The stored fields of a record, the members of an enum, or None for any other class."""
    if issubclass(cls, enum.Enum):
        return list(cls.__members__)
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if _is_stored(field)]
    return list(cls._fields) if issubclass(cls, tuple) and hasattr(cls, "_fields") else None  # pyright: ignore[reportAttributeAccessIssue]


def is_own(cls: type) -> bool:
    """Whether a class is defined at the top level of one of jaxest's modules."""
    inside = cls.__module__.partition(".")[0] == _PACKAGE
    return inside and getattr(sys.modules.get(cls.__module__), cls.__name__, None) is cls


def find_class(name: str, members: Collection[str]) -> type:
    """The class of this name. Where several share it, their members tell them apart."""

    def likeness(cls: type) -> float:
        own = set(member_names(cls) or ())
        return (1 + len(own & set(members))) / (1 + len(own | set(members)))

    if not any(likeness(cls) == 1 for cls in _named(name)):
        _import_package()
    found = sorted(_named(name), key=likeness, reverse=True)
    if not found:
        raise Incompatible(f"there is no class {name!r}")
    if len(found) > 1 and likeness(found[0]) == likeness(found[1]):
        raise Incompatible(f"{listing(c.__module__ for c in found)} each define a class {name!r}")
    return found[0]


def build(cls: Any, fields: dict[str, Any]) -> Any:
    """An instance with these fields. One that a file predates takes its default."""
    names = member_names(cls) or []
    if unknown := [name for name in fields if name not in names]:
        raise Incompatible(f"{cls.__name__} has no field {listing(unknown)}")
    fields = _defaults(cls) | fields
    if absent := [name for name in names if name not in fields]:
        raise Incompatible(f"its {cls.__name__} lacks the field {listing(absent)}")
    if not dataclasses.is_dataclass(cls):
        return cls._make(fields[name] for name in names)
    instance = object.__new__(cls)  # pyright: ignore[reportArgumentType]
    for field in dataclasses.fields(cls):
        object.__setattr__(instance, field.name, fields[field.name] if _is_stored(field) else None)
    return instance


def _is_stored(field: dataclasses.Field) -> bool:
    return field.metadata.get("stored", True)


def _defaults(cls: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(cls):
        return cls._field_defaults
    defaults = {}
    for field in filter(_is_stored, dataclasses.fields(cls)):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults


def _named(name: str) -> set[type]:
    modules = [each for path, each in list(sys.modules.items()) if path.startswith(f"{_PACKAGE}.")]
    found = [vars(module).get(name) for module in modules if module]
    classes = {cls for cls in found if isinstance(cls, type) and cls.__name__ == name}
    return {cls for cls in classes if is_own(cls) and member_names(cls) is not None}


@cache
def _import_package() -> None:
    """Some modules load only when they are first used, and their classes with them."""
    for module in pkgutil.walk_packages(sys.modules[_PACKAGE].__path__, f"{_PACKAGE}."):
        if not module.name.endswith("__main__"):
            with suppress(ImportError):  # It needs an extra that is not installed.
                importlib.import_module(module.name)
