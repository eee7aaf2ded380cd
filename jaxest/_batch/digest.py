"""Digests of Python objects that are the same in any process, on any machine."""

import collections
import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .source import code_text, globals_read, is_library

_BLOCK = 2**17
_CLASS_BOOKKEEPING = ("_abc_impl", "_is_protocol")
_SPECIAL_METHODS = ("__call__", "__getitem__", "__getattr__", "__iter__", "__len__")


class Digest:
    """A SHA-256 digest of a sequence of words and arrays."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, *words: object) -> None:
        for word in words:
            text = str(word).encode(errors="backslashreplace")
            self._hash.update(b"%d:%s" % (len(text), text))

    def add_array(self, value: Any) -> None:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self.add("array", array.dtype.name, array.shape)
        if array.dtype.kind in "OUT":
            return self.add(*array.flat)
        for first in range(0, array.size, _BLOCK):
            block = array.flat[first : first + _BLOCK]
            if block.dtype.kind == "f":  # Processors differ in the bits of their NaNs.
                block[np.isnan(block)] = np.nan
            self._hash.update(block.tobytes())

    def __str__(self) -> str:
        return self._hash.hexdigest()


def digests(value: Any) -> tuple[str, str]:
    """One digest of the plain data in `value`, and one of the code and all that the code reads."""
    walk, data, code = _Walk(), Digest(), Digest()
    walk.data(value, data)
    while walk.deferred:
        walk.code(walk.deferred.popleft(), code)
    return str(data), str(code)


class _Walk:
    def __init__(self) -> None:
        self.deferred: collections.deque = collections.deque()
        self._numbers: dict[int, tuple[int, Any]] = {}  # Holds each object, to keep its id unique.
        self._open: set[int] = set()

    def data(self, value: Any, into: Digest) -> None:
        if isinstance(value, enum.Enum):
            into.add("enum", value.name)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            into.add_array(value)
        elif value is None or isinstance(value, _PLAIN):
            into.add(repr(value))
        elif id(value) in self._open:
            into.add("cycle")
        else:
            self._open.add(id(value))
            for name, part in self._parts(value, into):
                into.add(name)
                self.data(part, into)
            into.add("end")
            self._open.remove(id(value))

    def _parts(self, value: Any, into: Digest) -> list[tuple[object, Any]]:
        kind = type(value)
        if not is_library(kind.__module__):
            self._defer(kind)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return [("structure", value.unflatten([0] * value.num_leaves))]
        if isinstance(value, tuple | list):
            return list(enumerate(value))
        if isinstance(value, Mapping):
            into.add("mapping")
            return sorted(((digests(key), part) for key, part in value.items()), key=_first)
        if isinstance(value, set | frozenset):
            into.add("set")
            return sorted(((digests(part), None) for part in value), key=_first)
        if dataclasses.is_dataclass(kind):
            into.add(kind.__name__ if is_library(kind.__module__) else "object")
            fields = ((f.name, getattr(value, f.name, None)) for f in dataclasses.fields(kind))
            # Leaving out None lets a later release add optional fields.
            return sorted(((name, part) for name, part in fields if part is not None), key=_first)
        into.add("code", self._defer(value))
        leaves = jax.tree.leaves(value)
        return [] if any(leaf is value for leaf in leaves) else list(enumerate(leaves))

    def _defer(self, value: Any) -> int:
        if id(value) not in self._numbers:
            self._numbers[id(value)] = (len(self._numbers), value)
            self.deferred.append(value)
        return self._numbers[id(value)][0]

    def code(self, value: Any, into: Digest) -> None:
        self.data(_ingredients(value), into)


_PLAIN = (bool, int, float, complex, str, bytes, range, slice, np.dtype)


def _first(pair: tuple) -> Any:
    return pair[0]


def _ingredients(value: Any) -> Any:
    """What decides the behaviour of a function, a class or any other object."""
    if isinstance(value, types.FunctionType):
        return _function_ingredients(value)
    if isinstance(value, type):
        return value.__name__ if is_library(value.__module__) else _class_ingredients(value)
    if isinstance(value, types.ModuleType):  # What is read from it is found with the reader.
        return value.__name__ if is_library(value.__name__) else "module"
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property):
        return value.fget
    if isinstance(value, functools.cached_property):
        return value.func
    if not is_library(type(value).__module__):
        slots = getattr(value, "__slots__", ())
        return getattr(value, "__dict__", {}), [getattr(value, name, None) for name in slots]
    if isinstance(value, types.SimpleNamespace):
        return vars(value)
    if hasattr(value, "to_numpy"):  # A pandas table.
        return value.to_numpy(), [list(axis) for axis in getattr(value, "axes", ())]
    wrapped = getattr(value, "__wrapped__", None)
    if wrapped is not None and not is_library(getattr(wrapped, "__module__", None)):
        return wrapped
    return str(getattr(value, "__name__", type(value).__name__))


def _function_ingredients(function: types.FunctionType) -> Any:
    closure = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            closure[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if is_library(function.__globals__.get("__name__")):
        wrapped = getattr(function, "__wrapped__", None)
        if wrapped is not None and not is_library(getattr(wrapped, "__module__", None)):
            return wrapped
        return function.__name__, closure if "<locals>" in function.__qualname__ else {}
    defaults = function.__defaults__, function.__kwdefaults__
    return code_text(function), defaults, closure, globals_read(function, closure)


def _class_ingredients(kind: type) -> Any:
    fields = getattr(kind, "__dataclass_fields__", {})
    held = {f.name for f in dataclasses.fields(kind)} if fields else set()
    members = {
        name: member
        for name, member in vars(kind).items()
        if name in _SPECIAL_METHODS
        or not (name.startswith("__") or name in _CLASS_BOOKKEEPING or name in held)
    }
    return kind.__bases__, members
