"""Python values as a JSON tree, with their arrays set aside.

None, booleans, integers, finite floats, text and lists are JSON's own. Any other value is an object
that holds its "type" and its parts, which are values in turn.
"""

import enum
import inspect
import math
from collections import Counter
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from ..._errors import InputError, listing
from ..._problem.data import Data
from ..._stored import stored_name
from .classes import Incompatible, OwnClasses, build, written_fields
from .frames import pandas_builders, pandas_parts

_SEQUENCES = {tuple: "tuple", set: "set", frozenset: "frozenset"}
_MAPPINGS = {dict: "dict", Counter: "counter"}
_DATA_FIELDS = {name: name for name in inspect.signature(Data).parameters}

Json = dict[str, "Json"] | list["Json"] | str | int | float | bool | None


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._classes = OwnClasses()

    def encode(self, value: Any, where: str) -> Json:
        """`where` is the way to this value, for the message if it cannot be stored."""
        cls = type(value)  # Exactly, since a subclass would not come back as itself.
        if value is None or cls in (bool, int, str) or (cls is float and math.isfinite(value)):
            return value
        if cls is list:
            return [self.encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
        if cls in _MAPPINGS:
            items: Json = [
                [self.encode(key, f"a key of {where}"), self.encode(item, f"{where}[{key!r}]")]
                for key, item in value.items()
            ]
            return {"type": _MAPPINGS[cls], "items": items}
        if cls in _SEQUENCES:
            ordered = list(value) if cls is tuple else sorted(value, key=repr)
            return {"type": _SEQUENCES[cls], "items": self.encode(ordered, where)}
        if cls is np.ndarray or isinstance(value, jax.Array):
            return self._array(value, where)
        if cls is Data:
            return {"type": "data", "fields": self._fields(value, _DATA_FIELDS, where)}
        if cls in self._classes:
            return self._own(value, where)
        if not (found := _parts(value)):
            raise _unstorable(where, f"of type {cls.__module__}.{cls.__qualname__}")
        kind, parts = found
        encoded = {name: self.encode(part, f"{where}.{name}") for name, part in parts.items()}
        return {"type": kind, **encoded}

    def _fields(self, value: object, keys: Mapping[str, str], where: str) -> Json:
        return {
            key: self.encode(getattr(value, name), f"{where}.{name}") for name, key in keys.items()
        }

    def _own(self, value: object, where: str) -> Json:
        name, keys = stored_name(type(value)), written_fields(type(value))
        try:
            self._classes.find(name, keys.values())
        except Incompatible as error:
            raise InputError(f"Cannot save {where}: {error}. Rename one of them.") from None
        if not isinstance(value, enum.Enum):
            return {"type": "record", "class": name, "fields": self._fields(value, keys, where)}
        members = type(value).__members__
        if value.name not in members:
            raise _unstorable(where, "a combination of flags")
        return {"type": "enum", "class": name, "member": value.name, "members": [*members]}

    def _array(self, value: np.ndarray | jax.Array, where: str) -> Json:
        try:
            array = np.asarray(value)
        except TypeError:
            raise _unstorable(where, "a random key, or is being traced by JAX") from None
        if array.dtype == object:
            items = self.encode(array.ravel().tolist(), where)
            return {"type": "object_array", "shape": list(array.shape), "items": items}
        from_extension = array.dtype.isbuiltin == 2  # Such as bfloat16, which .npy cannot name.
        if array.dtype.kind not in "biufcmMSU" or from_extension:
            raise _unstorable(where, f"an array of {array.dtype}")
        name = f"arrays/{len(self.arrays)}.npy"
        self.arrays[name] = array
        return {"type": "array", "file": name}


class Decoder:
    def __init__(self, read_array: Callable[[str], np.ndarray]) -> None:
        self._classes = OwnClasses()
        self._builders: dict[str, Callable[..., object]] = {
            "float": lambda value: float(value),
            "complex": complex,
            "fraction": Fraction,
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
        """The value of a node. A malformed one raises whatever error comes of using it."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind = node["type"]
        if kind == "data":
            if unknown := node["fields"].keys() - _DATA_FIELDS.keys():
                raise Incompatible(f"Data has no field {listing(unknown)}")
            return Data(**{name: self.decode(part) for name, part in node["fields"].items()})
        if kind == "record":
            cls = self._classes.find(node["class"], node["fields"])
            return build(cls, {name: self.decode(part) for name, part in node["fields"].items()})
        if kind == "enum":
            members = getattr(self._classes.find(node["class"]), "__members__", {})
            if node["member"] not in members:
                raise Incompatible(f"{node['class']} has no member {node['member']!r}")
            return members[node["member"]]
        if kind not in self._builders:
            self._builders |= pandas_builders()
        if kind not in self._builders:
            raise Incompatible(f"there is no type of value {kind!r}")
        parts = {name: self.decode(part) for name, part in node.items() if name != "type"}
        return self._builders[kind](**parts)


def _parts(value: object) -> tuple[str, Mapping[str, object]] | None:
    """The type in files of a scalar or a pandas object, and its parts."""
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


def _unstorable(where: str, what: str) -> InputError:
    return InputError(
        f"Cannot save {where}: it is {what}. A result file holds numbers, text, containers, "
        "arrays, DataFrames and jaxest's own classes. Nothing was written; a path that ends in "
        ".csv saves the result's table alone."
    )
