"""A task's four methods, traced once, as functions of flat lists of arrays."""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import ArrayLike, PyTree

from .task import Task

T = TypeVar("T")
Shapes = list[jax.ShapeDtypeStruct]
Arrays = Sequence[jax.Array | np.ndarray]
FlatFunction = Callable[[Arrays, Arrays], list[jax.Array]]
"""Takes the shared arrays, and the leaves of an item or a state."""

_MOST_CACHED = 128
_cache: collections.OrderedDict[Hashable, "TracedTask"] = collections.OrderedDict()
_cache_lock = threading.RLock()


class TracedTask:
    """Everything about a task that does not depend on the values of its arrays."""

    def __init__(self, task: Task, item: PyTree) -> None:
        leaves, structure = jax.tree.flatten(task)
        positions = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)]
        own = [_shape_of(leaves[i]) for i in positions]
        self.shared: Shapes = [*own, jax.ShapeDtypeStruct((), bool)]
        """The task's arrays, and a flag that ends every item after its current iteration."""

        self.vectorises = task.vectorises
        self.jaxprs: list[ClosedJaxpr] = []

        def traced(method: str, argument: PyTree) -> tuple[FlatFunction, PyTree]:
            def call(shared: Arrays, argument: PyTree) -> PyTree:
                given = dict(zip(positions, shared))
                filled = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
                returned = getattr(structure.unflatten(filled), method)(argument)
                return jax.tree.map(_strongly_typed, returned)

            jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(own, argument)
            self.jaxprs.append(jaxpr)
            return functools.partial(_replay, jaxpr), shapes

        self.start, state = traced("start", item)
        self.advance, advanced = traced("advance", state)
        self._finished, _ = traced("finished", state)
        self.result, result = traced("result", state)
        _require_same_state(task, state, advanced)
        self.item: Shapes = jax.tree.leaves(item)
        self.state: Shapes = jax.tree.leaves(state)
        self.results: Shapes = jax.tree.leaves(result)
        self.result_structure = jax.tree.structure(result)
        self._programs: dict[Hashable, Any] = {}
        self._lock = threading.Lock()

    def finished(self, shared: Arrays, state: Arrays) -> jax.Array:
        return self._finished(shared, state)[0].astype(bool).reshape(()) | shared[-1]

    def program(self, key: Hashable, build: Callable[[], T]) -> T:
        """The program kept under `key`. Only the first thread that asks for it builds it."""
        with self._lock:
            if key not in self._programs:
                self._programs[key] = build()
            return self._programs[key]


def trace(task: Task, item: PyTree) -> tuple[TracedTask, Arrays]:
    """The traced task, and its shared arrays. `item` is a pytree of shapes."""
    leaves, structure = jax.tree.flatten(task)
    rows, item_structure = jax.tree.flatten(item)
    shared, signature = [], []
    for leaf in leaves:
        if eqx.is_array(leaf):
            shared.append(leaf)
            signature.append((leaf.shape, leaf.dtype))
        else:
            signature.append((type(leaf), leaf))  # The type tells 1 from 1.0 and True.
    key = (structure, tuple(signature), item_structure, tuple(rows))
    with _cache_lock:
        traced = _cache.pop(key, None) or TracedTask(task, item)
        _cache[key] = traced
        if len(_cache) > _MOST_CACHED:
            _cache.popitem(last=False)
    return traced, shared


def forget_traces() -> None:
    """Drop every trace, ours and JAX's, since they hold the values that globals had at the time."""
    with _cache_lock:
        _cache.clear()
    jax.clear_caches()


def size_in_bytes(shapes: Shapes) -> int:
    return sum(math.prod(shape.shape) * shape.dtype.itemsize for shape in shapes)


def stacked(shapes: Shapes, rows: int) -> Shapes:
    return [jax.ShapeDtypeStruct((rows, *shape.shape), shape.dtype) for shape in shapes]


def zeros(shapes: Shapes) -> list[jax.Array]:
    return [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]


def placeholders(shapes: Shapes) -> Arrays:
    """Arguments whose values are never read, made without compiling anything."""
    return [
        jnp.zeros(shape.shape, shape.dtype)
        if jnp.issubdtype(shape.dtype, jax.dtypes.extended)
        else np.zeros(shape.shape, shape.dtype)
        for shape in shapes
    ]


def _replay(jaxpr: ClosedJaxpr, shared: Arrays, arrays: Arrays) -> list[jax.Array]:
    values = jaxpr_as_fun(jaxpr)(*shared[:-1], *arrays)  # Constants come back as Python numbers.
    return [jnp.asarray(value, aval.dtype) for value, aval in zip(values, jaxpr.out_avals)]


def _shape_of(array: jax.Array | np.ndarray) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


def _strongly_typed(value: ArrayLike) -> jax.Array:
    """Fix the type of a Python number, which would otherwise change on the first iteration."""
    array = jnp.asarray(value)
    if jax.typeof(array).weak_type:
        return jax.lax.convert_element_type(array, array.dtype)
    return array


def _require_same_state(task: Task, first: PyTree, second: PyTree) -> None:
    def layout(state: PyTree) -> object:
        leaves, structure = jax.tree.flatten(state)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    if layout(first) != layout(second):
        raise TypeError(
            f"{type(task).__name__}.advance must keep the structure, shapes and types of the "
            f"state. It was given {first} and returned {second}."
        )
