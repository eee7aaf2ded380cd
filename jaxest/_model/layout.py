"""Parameter naming: a model as a flat vector of named numbers, and back."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike

from .._arrays import Numbers, array_module, as_floats, is_complex, is_traced
from .._errors import InputError, unknown_name
from .base import Model
from .inputs import Input
from .names import entry_names, positions_of

Arrays = tuple[Array, ...]
"""The numbers of a model: one float array for each numeric field."""


@dataclasses.dataclass(frozen=True)
class Field:
    """One numeric field, and where its entries lie in the flat vector."""

    name: str
    shape: tuple[int, ...]
    offset: int
    tabulated: bool
    """Part of an `Input`: data, which counts as a parameter only when asked for by name."""
    labels: tuple[str, ...] | None = None

    @property
    def slots(self) -> range:
        return range(self.offset, self.offset + math.prod(self.shape))

    @property
    def entry_names(self) -> list[str]:
        return entry_names(self.name, self.shape) if self.labels is None else list(self.labels)


@dataclasses.dataclass(frozen=True)
class Layout:
    """All of a model but its numbers. It is hashable, and equal layouts share compiled code.

    A *slot* is a position in the flat vector of the model's scalar entries.
    """

    kind: type[Model]
    tree: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    parts: tuple["Field | _Constant", ...]

    def __reduce__(self) -> tuple[Callable[[Model], "Layout"], tuple[Model]]:
        # A tree definition holds a marker of equinox's that pickle would copy, and so spoil.
        return _layout_of, (self.build(self.zeros()),)

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        return tuple(part for part in self.parts if isinstance(part, Field))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each slot."""
        return tuple(name for field in self.fields for name in field.entry_names)

    @cached_property
    def _slot_by_name(self) -> dict[str, int]:
        return {name: slot for slot, name in enumerate(self.names)}

    def zeros(self) -> Arrays:
        """Stand-ins for the fields, for work that needs only their shapes."""
        return tuple(as_floats(np.zeros(field.shape)) for field in self.fields)

    def slots(self, name: str) -> list[int]:
        """The slots of an entry, an array or a nested module."""
        if not isinstance(name, str):
            raise InputError(f"A parameter is named by a string such as 'r'; got {name!r}.")
        key = name if name in self._slot_by_name else name.replace(" ", "")
        if key in self._slot_by_name:
            return [self._slot_by_name[key]]
        labelled = [slot for field in self.fields if field.name == key for slot in field.slots]
        found = positions_of(key, self.names) or labelled
        if not found:
            raise self._unknown(name)
        return found

    def select(self, names: str | Iterable[str] | None) -> tuple[int, ...]:
        """The slots of several names, in the order given. `None` selects every parameter."""
        if names is None:
            return tuple(s for field in self.fields if not field.tabulated for s in field.slots)
        names = [names] if isinstance(names, str) else names
        return tuple(dict.fromkeys(slot for name in names for slot in self.slots(name)))

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cut a flat vector into one array for each field."""
        return tuple(vector[f.slots.start : f.slots.stop].reshape(f.shape) for f in self.fields)

    def build(self, arrays: Sequence[ArrayLike]) -> Model:
        """The model that holds one given array for each field."""
        remaining = iter(arrays)
        leaves = [next(remaining) if isinstance(p, Field) else p.value for p in self.parts]
        return jax.tree.unflatten(self.tree, leaves)

    def to_model(self, vector: np.ndarray) -> Model:
        """A model for the user to keep, with plain floats for its scalars."""
        return self.build([a.item() if a.ndim == 0 else a.copy() for a in self.split(vector)])

    def with_values(self, arrays: Arrays, slots: list[int], values: Numbers) -> Model:
        """The model with `values` in `slots`. Unless they are traced, it is one for the user."""
        if is_traced(values):
            return self.build(self.replace(arrays, slots, as_floats(values)))
        flat = np.array(flatten(arrays))
        flat[slots] = values
        return self.to_model(flat)

    def replace(
        self, arrays: Sequence[ArrayLike], slots: Sequence[int], values: Array | np.ndarray
    ) -> Arrays:
        """Put `values` into `slots`. Other fields are untouched, so they carry no derivative."""
        position = {slot: index for index, slot in enumerate(slots)}
        replaced = []
        for field, array in zip(self.fields, arrays):
            sources = np.array([position.get(slot, -1) for slot in field.slots], dtype=int)
            if np.any(sources >= 0):
                taken = _take(values, np.maximum(sources, 0)).reshape(field.shape)
                given = (sources >= 0).reshape(field.shape)
                array = taken if given.all() else jnp.where(given, taken, array)
            replaced.append(array)
        return tuple(replaced)

    def complex_fields(self) -> list[str]:
        """They serve as constants, and cannot be named as parameters."""
        constants = [part for part in self.parts if isinstance(part, _Constant)]
        return [part.name for part in constants if is_complex(part.value)]

    def _unknown(self, name: str) -> InputError:
        field_name = name.split("[")[0]
        if positions_of(
            field_name.removesuffix(".real").removesuffix(".imag"), self.complex_fields()
        ):
            return _complex_parameter(name)
        for field in self.fields:
            if field.name == field_name and field.slots:
                return InputError(
                    f"There is no parameter {name!r}: {field.name!r} has shape {field.shape}, so "
                    f"its entries run from {field.entry_names[0]!r} to {field.entry_names[-1]!r}."
                )
        declared = {field.name for field in dataclasses.fields(self.kind)}
        if field_name in declared:
            return InputError(f"{name!r} is not a parameter: the field is static or not numeric.")
        if _is_numeric(getattr(self.kind, field_name, None)):
            return InputError(
                f"{name!r} is a class constant of {self.kind.__name__}, not a parameter. Give it a "
                f"type annotation, as in `{field_name}: float = 1.0`."
            )
        choices = (choice for field in self.fields for choice in field.labels or [field.name])
        return unknown_name("parameter", name, choices)


def layout_and_arrays(model: object) -> tuple[Layout, Arrays]:
    """Separate a model into its layout and one float array for each numeric field."""
    if not isinstance(model, Model):
        if isinstance(model, type) and issubclass(model, Model):
            raise InputError(f"Pass an instance, `{model.__name__}()`, not the class itself.")
        raise InputError(
            f"A model is an instance of a subclass of jx.ODE, jx.Map or jx.Curve; got "
            f"{type(model).__name__}."
        )
    tabulated = tuple(
        f"{_path_name(path)}."
        for path, node in jax.tree.leaves_with_path(model, lambda node: isinstance(node, Input))
        if isinstance(node, Input)
    )
    leaves, tree = jax.tree.flatten_with_path(model, is_leaf=_is_numeric)
    parts, arrays, offset, labelled = [], [], 0, model.entry_labels()
    for path, leaf in leaves:
        if not _is_numeric(leaf):
            if is_complex(leaf) and is_traced(leaf):
                raise _complex_parameter(_path_name(path))
            parts.append(_Constant(_path_name(path), leaf))
            continue
        name = _path_name(path)
        try:
            array = as_floats(leaf)
        except InputError as error:  # NumPy counts its durations among the integers.
            raise InputError(f"The parameter {name!r} must be a number. {error}") from None
        labels = tuple(labelled[name]) if name in labelled else None
        if labels is not None and len(labels) != array.size:
            raise InputError(f"{name!r} has {array.size} entries, but {len(labels)} entry labels.")
        parts.append(Field(name, array.shape, offset, name.startswith(tabulated), labels))
        arrays.append(array)
        offset += array.size
    return Layout(type(model), tree, tuple(parts)), tuple(arrays)


def _complex_parameter(name: str) -> InputError:
    return InputError(
        f"{name!r} is complex, but parameters are real. Give each part a field, as in `self.re + "
        "1j * self.im`; or leave it out of the parameters, to keep it as a constant."
    )


def _layout_of(model: Model) -> Layout:
    return layout_and_arrays(model)[0]


def flatten(arrays: Sequence[Array | np.ndarray]) -> np.ndarray:
    """Join the fields' arrays into the flat vector. Under a JAX transform it is traced."""
    return array_module(arrays).concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def spread(name: str, value: object, count: int) -> Array:
    """A user's value for a name with `count` entries, as a vector. One number serves for all."""
    try:
        array = as_floats(value)
    except InputError as error:
        raise InputError(f"The value of {name!r} must be a real number. {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"The value of {name!r} must be numeric; got {value!r}.") from None
    if array.ndim and array.size != count:
        raise InputError(f"{name!r} has {count} entries, but {array.size} values were given.")
    return array.ravel() if array.ndim else array.reshape(1).repeat(count)


class _Constant:
    """A leaf that is not a number, compared by value so that it can key compiled code."""

    def __init__(self, name: str, value: object):
        self.name, self.value = name, value
        self._key = value
        if isinstance(value, np.ndarray | jax.Array):
            self._key = value.shape, np.asarray(value).tobytes()

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and (self._key == other._key) is True


def _take(values: Array | np.ndarray, sources: np.ndarray) -> Array | np.ndarray:
    """`values[sources]`, as a slice where it is one, which compiles to less."""
    consecutive = np.all(np.diff(sources) == 1)
    return values[sources[0] : sources[-1] + 1] if consecutive else values[sources]


def _is_numeric(node: object) -> bool:
    return _shape(node) is not None


def _shape(node: object) -> tuple[int, ...] | None:
    """The shape of a number, an array or evenly nested lists of them; otherwise `None`."""
    if isinstance(node, numbers.Real):
        return None if isinstance(node, bool) else ()
    if type(node) is list or type(node) is tuple:
        shapes = {_shape(entry) for entry in node}
        shape = shapes.pop() if len(shapes) == 1 else None
        return None if shape is None else (len(node), *shape)
    kind = getattr(getattr(node, "dtype", None), "kind", None)
    return tuple(getattr(node, "shape", ())) if kind in ("f", "i", "u") else None


def _path_name(path: Sequence[object]) -> str:
    pieces = [
        str(key)
        if isinstance(key, jax.tree_util.SequenceKey)
        else f".{getattr(key, 'name', getattr(key, 'key', key))}"
        for key in path
    ]
    return "".join(pieces).removeprefix(".")
