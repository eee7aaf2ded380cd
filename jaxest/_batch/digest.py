"""Digests of Python objects that are the same in any process, on any machine.

Checkpoints store these digests, so every word that is hashed here is part of their format.
"""

import collections
import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Iterable, Mapping
from operator import itemgetter, methodcaller
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._stored import Record, stored_fields, stored_name
from .source import code_text, globals_read, is_library

_BLOCK = 2**17  # Arrays are copied and hashed in blocks of this size, to bound the memory.
_PLAIN = (bool, int, float, complex, str, bytes, range, slice, np.dtype)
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

    def add_array(self, value: object) -> None:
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


def digests(value: object) -> tuple[str, str]:
    """One digest of the plain data in `value`, and one of the code and all that the code reads."""
    walk, data, code = _Traversal(), Digest(), Digest()
    walk.add(value, data)
    while walk.deferred:
        walk.add(_definition(walk.deferred.popleft()), code)
    return str(data), str(code)


class _Traversal:
    """Digests nested data, and sets aside the functions, classes and other objects that it meets."""

    def __init__(self) -> None:
        self.deferred: collections.deque[object] = collections.deque()
        self._numbers: dict[int, tuple[int, object]] = {}  # Holds each, to keep its id unique.
        self._ancestors: set[int] = set()

    def add(self, value: object, into: Digest) -> None:
        if is_library(type(value).__module__) and hasattr(type(value), "__identity__"):
            value = methodcaller("__identity__")(value)
        if isinstance(value, enum.Enum):
            into.add("enum", value.name)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            into.add_array(value)
        elif value is None or isinstance(value, _PLAIN):
            into.add(repr(value))
        elif id(value) in self._ancestors:
            into.add("cycle")
        else:
            self._ancestors.add(id(value))
            for name, part in self._parts(value, into):
                into.add(name)
                self.add(part, into)
            into.add("end")
            self._ancestors.remove(id(value))

    def _parts(self, value: object, into: Digest) -> Iterable[tuple[object, object]]:
        kind = type(value)
        if not is_library(kind.__module__):
            self._defer(kind)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return [("structure", tree_of_zeros(value))]
        if isinstance(value, tuple | list):
            return enumerate(value)
        if isinstance(value, Mapping):
            into.add("mapping")
            return _by_name((digests(key), part) for key, part in value.items())
        if isinstance(value, set | frozenset):
            into.add("set")
            return _by_name((digests(part), None) for part in value)
        if dataclasses.is_dataclass(kind):
            fields = {key: getattr(value, name, None) for name, key in stored_fields(kind).items()}
            # A field that follows from the others says nothing, and older releases lacked it.
            for field in dataclasses.fields(kind):
                if field.metadata.get("derived"):
                    del fields[field.name]
            value = Record(stored_name(kind) if is_library(kind.__module__) else "object", **fields)
        if isinstance(value, Record):
            into.add(value.name)
            # Leaving out None lets a later release add optional fields.
            return _by_name(item for item in value.fields.items() if item[1] is not None)
        into.add("code", self._defer(value))
        leaves = jax.tree.leaves(value)
        return [] if any(leaf is value for leaf in leaves) else enumerate(leaves)

    def _defer(self, value: object) -> int:
        if id(value) not in self._numbers:
            self._numbers[id(value)] = (len(self._numbers), value)
            self.deferred.append(value)
        return self._numbers[id(value)][0]


def tree_of_zeros(structure: Any) -> PyTree:
    """A tree of this structure, which shows all that the structure holds."""
    return structure.unflatten([0] * structure.num_leaves)


def _by_name(parts: Iterable[tuple[object, object]]) -> list[tuple[object, object]]:
    return sorted(parts, key=itemgetter(0))


def _definition(value: object) -> object:
    """What decides the behaviour of a function, a class or any other object."""
    if isinstance(value, types.FunctionType):
        return _function_definition(value)
    if isinstance(value, type):
        return stored_name(value) if is_library(value.__module__) else _class_definition(value)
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
    if to_numpy := getattr(value, "to_numpy", None):  # A pandas table.
        return to_numpy(), [list(axis) for axis in getattr(value, "axes", ())]
    return _wrapped_user_code(value) or str(getattr(value, "__name__", stored_name(type(value))))


def _wrapped_user_code(value: object) -> object | None:
    """The user's function inside a library's decorator, such as `jax.jit`, if there is one."""
    wrapped = getattr(value, "__wrapped__", None)
    return None if is_library(getattr(wrapped, "__module__", None)) else wrapped


def _function_definition(function: types.FunctionType) -> object:
    closure = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            closure[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if is_library(function.__globals__.get("__name__")):
        captured = closure if "<locals>" in function.__qualname__ else {}
        return _wrapped_user_code(function) or (stored_name(function), captured)
    defaults = function.__defaults__, function.__kwdefaults__
    return code_text(function), defaults, closure, globals_read(function, closure)


def _class_definition(kind: type) -> object:
    fields = stored_fields(kind) if dataclasses.is_dataclass(kind) else {}
    members = {
        name: member
        for name, member in vars(kind).items()
        if name in _SPECIAL_METHODS
        or not (name.startswith("__") or name in _CLASS_BOOKKEEPING or name in fields)
    }
    return kind.__bases__, members
