"""The arithmetic of one lane as a graph of single numbers, which is all that a GPU thread can do."""

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike

INDEX = np.dtype(np.int32)


def _keeping_nan(compare: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Triton's own maximum and minimum drop a NaN, which would hide a failure."""
    return lambda x, y: lax.select(compare(x, y) | lax.ne(x, x), x, y)


def _convert(x: jax.Array, dtype: np.dtype) -> jax.Array:
    if x.dtype.kind == "f" and dtype.kind in "iu":  # Triton leaves the result for a NaN undefined.
        x = lax.select(lax.ne(x, x), lax.full_like(x, 0), x)
    return lax.convert_element_type(x, dtype)


# fmt: off
_FUNCTIONS = (
    "abs", "acos", "acosh", "add", "asin", "asinh", "atan", "atan2", "atanh", "bitcast_convert_type",
    "cbrt", "ceil", "cos", "cosh", "div", "eq", "exp", "exp2", "expm1", "floor", "ge", "gt",
    "integer_pow", "is_finite", "le", "log", "log1p", "logistic", "lt", "mul", "ne", "neg",
    "nextafter", "pow", "rem", "rsqrt", "select", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "sqrt", "square", "sub", "tan", "tanh",
)
OPERATIONS: dict[str, Callable[..., jax.Array]] = {name: getattr(lax, name) for name in _FUNCTIONS} | {
    "and": lax.bitwise_and, "or": lax.bitwise_or, "xor": lax.bitwise_xor, "not": lax.bitwise_not,
    "max": _keeping_nan(lax.gt), "min": _keeping_nan(lax.lt), "convert_element_type": _convert,
}
"""What Triton can compile, as functions of vectors over the lanes."""
_ON_CONSTANTS: dict[str, Callable[..., np.generic]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "max": np.maximum, "min": np.minimum, "convert_element_type": lambda x, dtype: x.astype(dtype),
}
"""Enough to work out indices and masks. The compiler folds the other constants."""
# fmt: on
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "is_finite"}
_ON_TRUTH_VALUES = {"max": "or", "add": "or", "min": "and", "mul": "and"}
_NEUTRAL = {"add": 0, "mul": 1}

_order = itertools.count()
_existing: weakref.WeakValueDictionary[Hashable, "Scalar"] = weakref.WeakValueDictionary()


@dataclasses.dataclass(eq=False, repr=False)
class Scalar:
    """One number of a lane. The same operation on the same inputs gives the same object."""

    name: str
    """A key of `OPERATIONS`, "constant" or "load"."""
    inputs: tuple["Scalar", ...]
    dtype: np.dtype
    parameters: tuple[Hashable, ...]
    order: int = dataclasses.field(default_factory=_order.__next__)

    @property
    def value(self) -> np.generic | None:
        """The number, if it is known while tracing."""
        raw = self.parameters[0] if self.name == "constant" else None
        return np.frombuffer(raw, self.dtype)[0] if isinstance(raw, bytes) else None

    def __add__(self, other: "Scalar") -> "Scalar":
        return apply("add", self, other)

    def __mul__(self, other: "Scalar") -> "Scalar":
        return apply("mul", self, other)

    def __pow__(self, power: int) -> "Scalar":
        return apply("integer_pow", self, parameters=(power,))

    def astype(self, dtype: np.dtype) -> "Scalar":
        if dtype == self.dtype:
            return self
        return apply("convert_element_type", self, dtype=dtype, parameters=(dtype,))


def scalar(name: str, inputs: tuple[Scalar, ...], dtype: np.dtype, *parameters: Hashable) -> Scalar:
    key = (name, inputs, dtype, parameters)
    return _existing.get(key) or _existing.setdefault(key, Scalar(*key))


def constant(value: float | np.generic, dtype: DTypeLike = INDEX) -> Scalar:
    number = np.asarray(value).astype(dtype)
    return scalar("constant", (), number.dtype, number.tobytes())  # As bytes, NaN equals itself.


def apply(
    name: str, *inputs: Scalar, dtype: np.dtype | None = None, parameters: tuple[Hashable, ...] = ()
) -> Scalar:
    """One operation, or what it simplifies to. A product with zero stays, for it may be NaN."""
    if dtype is None:
        dtype = np.dtype(bool) if name in _COMPARISONS else inputs[0].dtype
    values = [each.value for each in inputs]
    if name in _ON_CONSTANTS and all(value is not None for value in values):
        with np.errstate(all="ignore"):
            return constant(_ON_CONSTANTS[name](*values, *parameters), dtype)
    name = _ON_TRUTH_VALUES.get(name, name) if dtype.kind == "b" else name
    for value, known, other in zip(values, inputs, reversed(inputs)):
        if value is not None and dtype.kind == "b" and name in ("and", "or"):
            return other if value == (name == "and") else known
        if value is not None and value == _NEUTRAL.get(name):
            return other
    return scalar(name, inputs, dtype, *parameters)


def choose(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    if condition.value is not None or if_true is if_false:
        return if_true if condition.value else if_false
    return scalar("select", (condition, if_true, if_false), if_true.dtype)


def needed_for(roots: Iterable[Scalar]) -> list[Scalar]:
    """The roots and all that they read, in an order in which they can be computed."""
    found = set(roots)
    waiting = list(found)
    while waiting:
        new = set(waiting.pop().inputs) - found
        found |= new
        waiting += new
    return sorted(found, key=lambda each: each.order)
