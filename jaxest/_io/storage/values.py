"""Python values as a JSON tree, with their arrays set aside.

None, booleans, integers, finite floats, text and lists are JSON's own. Any other value is an object
that holds its "type" and its parts, which are values in turn.
"""

import enum
import inspect
import math
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from ..._errors import InputError
from ..._problem.data import Data
from .classes import Incompatible, build, find_class, is_own, member_names
from .frames import pandas_builders, pandas_parts

_SEQUENCES = {tuple: "tuple", set: "set", frozenset: "frozenset"}
_MAPPINGS = {dict: "dict", Counter: "counter"}
_DATA_FIELDS = list(inspect.signature(Data).parameters)


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._findable: set[type] = set()

    def encode(self, value: Any, where: str) -> Any:
        """`where` is the way to this value, for the message if it cannot be stored."""
        cls = type(value)
        if value is None or cls in (bool, int, str) or (cls is float and math.isfinite(value)):
            return value
        if cls is list:
            return [self.encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
        if cls in _MAPPINGS:
            items = [
                [self.encode(key, f"a key of {where}"), self.encode(item, f"{where}[{key!r}]")]
                for key, item in value.items()
            ]
            return {"type": _MAPPINGS[cls], "items": items}
        if cls in _SEQUENCES:
            items = list(value) if cls is tuple else sorted(value, key=repr)
            return {"type": _SEQUENCES[cls], "items": self.encode(items, where)}
        if cls is np.ndarray or isinstance(value, jax.Array):
            return self._array(value, where)
        if cls is Data:
            return {"type": "data", "fields": self._fields(value, _DATA_FIELDS, where)}
        if is_own(cls) and (names := member_names(cls)) is not None:
            return self._own(value, names, where)
        if not (found := _parts(value)):
            raise _unstorable(where, f"of type {cls.__module__}.{cls.__qualname__}")
        kind, parts = found
        return {"type": kind} | {
            name: self.encode(part, f"{where}.{name}") for name, part in parts.items()
        }

    def _fields(self, value: Any, names: list[str], where: str) -> dict[str, Any]:
        return {name: self.encode(getattr(value, name), f"{where}.{name}") for name in names}

    def _own(self, value: Any, names: list[str], where: str) -> dict[str, Any]:
        cls = type(value)
        if cls not in self._findable:
            try:
                self._findable.add(find_class(cls.__name__, names))
            except Incompatible as error:
                raise InputError(f"Cannot save {where}: {error}. Rename one of them.") from None
        if not isinstance(value, enum.Enum):
            fields = self._fields(value, names, where)
            return {"type": "record", "class": cls.__name__, "fields": fields}
        if value.name not in names:
            raise _unstorable(where, "a combination of flags")
        return {"type": "enum", "class": cls.__name__, "member": value.name, "members": names}

    def _array(self, value: Any, where: str) -> dict[str, Any]:
        try:
            array = np.asarray(value)
        except TypeError:
            raise _unstorable(where, "a random key, or is being traced by JAX") from None
        if array.dtype == object:
            items = self.encode(array.ravel().tolist(), where)
            return {"type": "object_array", "shape": list(array.shape), "items": items}
        if array.dtype.kind not in "biufcmMSU" or array.dtype.isbuiltin == 2:
            raise _unstorable(where, f"an array of {array.dtype}")
        name = f"arrays/{len(self.arrays)}.npy"
        self.arrays[name] = array
        return {"type": "array", "file": name}


class Decoder:
    def __init__(self, read_array: Callable[[str], np.ndarray]) -> None:
        self._classes: dict[tuple[str, ...], Any] = {}
        self._builders: dict[str, Callable[..., Any]] = {
            "float": lambda value: float(value),
            "complex": complex,
            "fraction": lambda numerator, denominator: Fraction(numerator, denominator),
            "scalar": lambda dtype, value: np.dtype(dtype).type(value),
            "array_scalar": lambda array: array[()],
            "tuple": lambda items: tuple(items),
            "set": lambda items: set(items),
            "frozenset": lambda items: frozenset(items),
            "dict": lambda items: dict(items),
            "counter": lambda items: Counter(dict(items)),
            "array": lambda file: read_array(file),
            "object_array": lambda shape, items: np.fromiter(items, object).reshape(shape),
        }

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind = node["type"]
        if kind == "data":
            return _data(self._each(node["fields"]))
        if kind == "record":
            return build(self._class(node["class"], *node["fields"]), self._each(node["fields"]))
        if kind == "enum":
            members = self._class(node["class"], *node["members"]).__members__
            if node["member"] not in members:
                raise Incompatible(f"{node['class']} has no member {node['member']!r}")
            return members[node["member"]]
        if kind not in self._builders:
            self._builders |= pandas_builders()
        if kind not in self._builders:
            raise Incompatible(f"there is no type of value {kind!r}")
        parts = {name: part for name, part in node.items() if name != "type"}
        return self._builders[kind](**self._each(parts))

    def _each(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(node) for name, node in nodes.items()}

    def _class(self, name: str, *members: str) -> Any:
        if (key := (name, *members)) not in self._classes:
            self._classes[key] = find_class(name, members)
        return self._classes[key]


def _parts(value: Any) -> tuple[str, dict[str, Any]] | None:
    if isinstance(value, np.generic):
        item = value.item()
        if value.dtype.kind in "biuf" and type(item) in (bool, int, float):
            return "scalar", {"dtype": value.dtype.name, "value": item}
        return "array_scalar", {"array": np.asarray(value)}
    if type(value) is float:
        return "float", {"value": repr(value)}
    if type(value) is complex:
        return "complex", {"real": value.real, "imag": value.imag}
    if type(value) is Fraction:
        return "fraction", {"numerator": value.numerator, "denominator": value.denominator}
    return pandas_parts(value) if type(value).__module__.startswith("pandas") else None


def _data(fields: dict[str, Any]) -> Data:
    if unknown := [name for name in fields if name not in _DATA_FIELDS]:
        raise Incompatible(f"Data has no field {unknown[0]!r}")
    return Data(**fields)


def _unstorable(where: str, what: str) -> InputError:
    return InputError(
        f"Cannot save {where}: it is {what}. A result file holds numbers, text, containers, "
        "arrays, DataFrames and jaxest's own classes. Nothing was written; a path that ends in "
        ".csv saves the result's table alone."
    )
