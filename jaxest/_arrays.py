"""Helpers for values that may be NumPy arrays, JAX arrays, or traced by a JAX transform."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from numpy.typing import ArrayLike

Numbers: TypeAlias = ArrayLike | Array | Sequence["Numbers"]
"""What a user may give for numbers: one, an array of any library, or nested lists of them."""

Tree = TypeVar("Tree")


def is_traced(tree: object) -> bool:
    """Whether any leaf is under a JAX transform."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def under_transform(inputs: object) -> bool:
    """Whether a computation on `inputs` would be traced. Under `jit`, even that of constants is."""
    return is_traced(inputs) or is_traced(jax.device_put(0))


def array_module(*inputs: object) -> ModuleType:
    """`jax.numpy` under a JAX transform, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(inputs) else np


def as_floats(value: object) -> Array:
    """A float array. It is NumPy's unless it is traced, since that costs no dispatch."""
    if value is None:
        raise TypeError("None is not a number")
    return array_module(value).asarray(value, dtype=float)


def rows_of(tree: Tree, rows: int | slice | np.ndarray | Array) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
