"""Helpers for values that may be NumPy arrays, JAX arrays, or traced by a JAX transform."""

import datetime
from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from numpy.typing import ArrayLike

from ._errors import InputError

Numbers: TypeAlias = ArrayLike | Array | Sequence["Numbers"]
"""What a user may give for numbers: one, an array of any library, or nested lists of them."""

Tree = TypeVar("Tree")

DATE_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
"""Dates and durations. Those of pandas are subclasses of these."""
_DATES = (
    "Dates and durations are not numbers until they have a unit and an origin. Convert them with "
    "`data.elapsed(dates)`, where the data were given `time_unit=`, or as in "
    "`(dates - origin) / np.timedelta64(1, 'D')`."
)
_COMPLEX = (
    "Only measured values and the outputs of `observe` can be complex. Anywhere else, write the "
    "real and imaginary parts as two real numbers."
)


def is_traced(tree: object) -> bool:
    """Whether any leaf is under a JAX transform."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def under_transform(inputs: object) -> bool:
    """Whether a computation on `inputs` would be traced. Under `jit`, even that of constants is."""
    return is_traced(inputs) or is_staging()


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return is_traced(jax.device_put(0))


def array_module(*inputs: object) -> ModuleType:
    """`jax.numpy` under a JAX transform, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(inputs) else np


def as_floats(value: object) -> Array:
    """A float array. It is NumPy's unless it is traced, since that costs no dispatch.

    It refuses what NumPy would spoil: a date becomes a count of nanoseconds or the like there, and
    a complex number loses its imaginary part.
    """
    if value is None:
        raise TypeError("None is not a number")
    xp = array_module(value)
    array = xp.asarray(value)
    if array.dtype.kind in "fiub":
        return xp.asarray(array, dtype=float)
    if holds_dates(array):
        raise InputError(_DATES)
    if holds_complex(array):
        if xp is not np or np.any(array.astype(complex).imag):
            raise InputError(_COMPLEX)
        value = array.astype(complex).real
    return xp.asarray(value, dtype=float)


def holds_dates(array: np.ndarray | Array) -> bool:
    """Whether any entry is a date or a duration."""
    return array.dtype.kind in "mM" or _holds_objects(array, DATE_TYPES)


def holds_complex(array: np.ndarray | Array) -> bool:
    """Whether any entry has a complex type."""
    return array.dtype.kind == "c" or _holds_objects(array, (complex, np.complexfloating))


def is_complex(value: object) -> bool:
    """Whether an object is a complex number or array. It converts nothing, and so suits tracers."""
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def _holds_objects(array: np.ndarray | Array, types: tuple[type, ...]) -> bool:
    return array.dtype.kind == "O" and any(isinstance(entry, types) for entry in array.ravel())


def rows_of(tree: Tree, rows: int | slice | np.ndarray | Array) -> Tree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
