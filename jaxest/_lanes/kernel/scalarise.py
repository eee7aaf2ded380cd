"""Runs a jaxpr on arrays of `Scalar`s, so that only the arithmetic of their entries is left.

A GPU kernel has no slices, joins or arrays of odd size. Here NumPy rearranges the arrays while the
kernel is built. Loops of known length are unrolled, and all branches of a condition are computed.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode
from jax.typing import ArrayLike

from ..._primitives import ARRAY
from .. import jaxprs
from ..registers import Register
from .scalars import INDEX, OPERATIONS, Scalar, apply, choose, constant, scalar

_REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
_RUNNING = {"cumsum": "add", "cummax": "max", "cummin": "min"}
_SCATTERS = {"scatter": None, "scatter-add": "add", "scatter-sub": "sub", "scatter-mul": "mul"}
_TRUE = constant(True, bool)


class UnsuitableForKernel(Exception):
    """The program is too large for a kernel, or does something that a kernel cannot."""


class MaskedStore(NamedTuple):
    condition: Scalar
    position: Scalar
    value: Scalar


@dataclasses.dataclass(frozen=True)
class InMemory:
    """An array of which a lane reads and writes only a few entries, at positions of its own."""

    register: Register
    stores: tuple[MaskedStore, ...] = ()
    """What the program has written so far. Memory changes only when the program ends."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.register.shape

    def load(self, position: Scalar) -> Scalar:
        value = scalar("load", (position,), self.register.dtype, self.register)
        for store in self.stores:
            hit = apply("and", store.condition, apply("eq", store.position, position))
            value = choose(hit, store.value, value)
        return value


Value = np.ndarray | InMemory


class Scalariser:
    """Gives up after `most_work` entries, so that a large program is refused quickly."""

    def __init__(self, most_work: int) -> None:
        self._work_left = most_work

    def run(self, traced: jaxprs.Traced, arguments: Sequence[Value]) -> list[Value]:
        return jaxprs.interpret(traced, arguments, self._constants, self._equation)

    def entries(self, value: Value) -> np.ndarray:
        if isinstance(value, np.ndarray):
            return value
        positions = np.arange(math.prod(value.shape)).reshape(value.shape)
        return self._each(lambda position: value.load(constant(position)), positions)

    def _spend(self, work: int) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise UnsuitableForKernel("it is too large")

    def _each(self, function: Callable[..., Scalar], *arrays: np.ndarray) -> np.ndarray:
        together = np.broadcast(*arrays)
        self._spend(together.size)
        return _array([function(*row) for row in together], together.shape)

    def _constants(self, known: ArrayLike) -> Value:
        _require_real(jax.typeof(known).dtype)
        return self._each(lambda number: constant(number, number.dtype), np.asarray(known))

    def _equation(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        types = [jaxprs.shape_of(variable) for variable in equation.outvars]
        for variable in (*equation.invars, *equation.outvars):
            _require_real(jaxprs.shape_of(variable).dtype)
        if equation.effects:
            raise UnsuitableForKernel(f"`{name}` has side effects")
        if name in ("copy", "stop_gradient", "optimization_barrier"):
            return operands
        if name == "cond":
            index = self.entries(operands[0]).item()
            if index.value is not None:
                return self.run(params["branches"][index.value], operands[1:])
            cases = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [self._switch(_array([index]), each) for each in zip(*cases)]
        if name == "select_n":
            return [self._switch(self.entries(operands[0]), operands[1:])]
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        if name == "dynamic_slice":
            starts = [self.entries(start).item() for start in operands[1:]]
            return [self._slice(operands[0], starts, params["slice_sizes"])]
        if name == "dynamic_update_slice":
            starts = [self.entries(start).item() for start in operands[2:]]
            return [self.update(operands[0], self.entries(operands[1]), starts)]
        if name == "gather":
            return [self._gather(equation, operands[0], self.entries(operands[1]))]
        if name in _SCATTERS:
            return [self._scatter(equation, operands[0], *map(self.entries, operands[1:]))]
        if any(result.size > self._work_left for result in types):
            raise UnsuitableForKernel("it is too large")
        arrays = [self.entries(operand) for operand in operands]
        if name.startswith(("reduce_", "dot_")) and not all(array.size for array in arrays):
            shapes = map(jaxprs.shape_of, equation.invars)
            with jax.ensure_compile_time_eval():  # The result is the operation's neutral value.
                (neutral,) = jaxprs.bind(equation, *(jnp.zeros(x.shape, x.dtype) for x in shapes))
            return [self._constants(neutral)]
        if name == "dot_general":
            arrays = [self._each(lambda x: x.astype(types[0].dtype), array) for array in arrays]
            summed = params["dimension_numbers"][0][0]
            self._spend(types[0].size * math.prod(arrays[0].shape[axis] for axis in summed))
        if name in ARRAY:
            results = ARRAY[name](*(array[..., None] for array in arrays), **params)
            return [each[..., 0] for each in (results if isinstance(results, list) else [results])]
        if len(types) != 1:
            raise UnsuitableForKernel(f"it uses `{name}`")
        return [self._array_operation(equation, arrays, types[0])]

    def _array_operation(
        self, equation: JaxprEqn, arrays: list[np.ndarray], result: jax.ShapeDtypeStruct
    ) -> np.ndarray:
        name, params, dtype = equation.primitive.name, equation.params, result.dtype
        if name == "iota":
            self._spend(result.size)
            places = np.indices(result.shape)[params["dimension"]]
            return self._each(lambda place: constant(place, dtype), places)
        if name == "tile":
            return np.tile(arrays[0], params["reps"])
        if name == "pad":
            return _pad(arrays[0], arrays[1].item(), params["padding_config"])
        if name in _REDUCTIONS:
            reduced = _binary(_REDUCTIONS[name]).reduce(_joined(arrays[0], params["axes"]))
            return np.asarray(reduced, object)
        if name in _RUNNING:
            axis, flipped = params["axis"], params["axis"] if params["reverse"] else ()
            sums = _binary(_RUNNING[name]).accumulate(np.flip(arrays[0], flipped), axis)
            return np.flip(sums, flipped)
        if name in ("argmax", "argmin"):
            beats = "gt" if name == "argmax" else "lt"
            rows = _joined(arrays[0], params["axes"])
            return _array(
                [_best(row, beats, dtype) for row in rows.reshape(len(rows), -1).T], result.shape
            )
        if name == "clamp":
            return self._each(
                lambda low, x, high: apply("min", apply("max", low, x), high), *arrays
            )
        if name == "convert_element_type":
            return self._each(lambda x: x.astype(dtype), *arrays)
        if name == "one_minus_square":
            one = constant(1, dtype)
            return self._each(lambda x: (one + x) * apply("sub", one, x), *arrays)
        if name == "log2":
            return self._each(lambda x: apply("log", x) * constant(1 / math.log(2), dtype), *arrays)
        if name == "pow":  # The exponent may be a whole number.
            return self._each(lambda x, y: apply(name, x, y.astype(dtype)), *arrays)
        name = "add" if name == "add_any" else name
        if name not in OPERATIONS or np.broadcast(*arrays).shape != result.shape:
            raise UnsuitableForKernel(f"it uses `{name}`")
        extra = (dtype,) if name == "bitcast_convert_type" else ()
        return self._each(lambda *row: apply(name, *row, dtype=dtype, parameters=extra), *arrays)

    def _switch(self, index: np.ndarray, cases: Sequence[Value]) -> Value:
        chosen = cases[0]
        for number, case in enumerate(cases[1:], 1):
            taken = self._each(functools.partial(_equals, number=number), index)
            chosen = self._where(taken, case, chosen)
        return chosen

    def _where(self, condition: np.ndarray, these: Value, those: Value) -> Value:
        if not (
            isinstance(these, InMemory)
            and isinstance(those, InMemory)
            and these.register is those.register
            and len(set(condition.flat)) == 1
        ):
            return self._each(choose, condition, self.entries(these), self.entries(those))
        taken, pairs = condition.flat[0], zip(these.stores, those.stores)
        common = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
        stores = [
            store._replace(condition=apply("and", side, store.condition))
            for side, array in ((taken, these), (apply("not", taken), those))
            for store in array.stores[common:]
        ]
        return dataclasses.replace(these, stores=(*these.stores[:common], *stores))

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        body, steps = equation.params["jaxpr"], range(equation.params["length"])
        parts = jaxprs.scan_parts(equation)
        fixed, carry, kept = operands[parts.constants], operands[parts.carry], parts.carried
        sliced = [self.entries(operand) for operand in operands[parts.rows]]
        shapes = [jaxprs.shape_of(variable).shape for variable in equation.outvars[kept:]]
        self._spend(len(steps) + sum(map(math.prod, shapes)))
        stacks = [np.empty(shape, object) for shape in shapes]
        for step in reversed(steps) if equation.params["reverse"] else steps:
            results = self.run(body, [*fixed, *carry, *(array[step, ...] for array in sliced)])
            carry = results[:kept]
            for stack, row in zip(stacks, results[kept:]):
                stack[step, ...] = self.entries(row)
        return [*carry, *stacks]

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = operands[second:]
        while True:
            self._spend(1)
            (going,) = self.run(params["cond_jaxpr"], [*operands[:first], *carry])
            if self.entries(going).item().value is None:
                raise UnsuitableForKernel("it has a loop of unknown length")
            if not self.entries(going).item().value:
                return carry
            carry = self.run(params["body_jaxpr"], [*operands[first:second], *carry])

    def _slice(self, array: Value, starts: Sequence[Scalar], sizes: Sequence[int]) -> np.ndarray:
        if isinstance(array, InMemory):
            self._spend(math.prod(sizes) * len(array.stores))
            return self._each(array.load, self._positions(array.shape, starts, sizes))
        windows = _windows(array.shape, starts, sizes)
        chosen = array[next(windows)[1]]
        for taken, window in windows:
            chosen = self._each(functools.partial(choose, taken), array[window], chosen)
        return chosen

    def update(
        self, array: Value, new: np.ndarray, starts: Sequence[Scalar], condition: Scalar = _TRUE
    ) -> Value:
        if isinstance(array, InMemory):
            positions = self._positions(array.shape, starts, new.shape)
            stores = (MaskedStore(condition, *pair) for pair in zip(positions.flat, new.flat))
            return dataclasses.replace(array, stores=(*array.stores, *stores))
        array = array.copy()
        for taken, window in _windows(array.shape, starts, new.shape):
            writes = functools.partial(choose, apply("and", condition, taken))
            array[window] = self._each(writes, new, array[window])
        return array

    def _positions(
        self, shape: Sequence[int], starts: Sequence[Scalar], sizes: Sequence[int]
    ) -> np.ndarray:
        """Where the entries of a window lie in the flattened array."""
        first, offsets = constant(0), np.zeros((), int)
        for length, start, size in zip(shape, starts, sizes):
            first = first * constant(length) + _clamped(start, length - size)
            offsets = offsets[..., None] * length + np.arange(size)
        return self._each(lambda offset: first + constant(offset), offsets)

    def _gather(self, equation: JaxprEqn, array: Value, indices: np.ndarray) -> np.ndarray:
        params, result = equation.params, jaxprs.shape_of(equation.outvars[0])
        axes, sizes = params["dimension_numbers"], params["slice_sizes"]
        batching = zip(axes.operand_batching_dims, axes.start_indices_batching_dims)
        self._spend(result.size)
        gathered = np.empty(result.shape, object)
        rows = np.moveaxis(gathered, axes.offset_dims, range(-len(axes.offset_dims), 0))
        for row, starts in _starts(indices, len(sizes), axes.start_index_map, dict(batching)):
            window = self._slice(array, starts, sizes)
            if params["mode"] == GatherScatterMode.FILL_OR_DROP:
                inside = _is_inside(array.shape, starts, sizes)
                fill = _array([constant(params["fill_value"], result.dtype)])
                window = self._each(functools.partial(choose, inside), window, fill)
            rows[row] = window.reshape(rows[row].shape)
        return gathered

    def _scatter(
        self, equation: JaxprEqn, array: Value, indices: np.ndarray, updates: np.ndarray
    ) -> Value:
        axes, combine = equation.params["dimension_numbers"], _SCATTERS[equation.primitive.name]
        if combine is None and equation.params["update_jaxpr"] is not None:
            raise UnsuitableForKernel("it applies a function in a scatter")
        batching = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims))
        within, rank = axes.update_window_dims, len(array.shape)
        rows = np.moveaxis(updates, within, range(-len(within), 0))
        for row, starts in _starts(indices, rank, axes.scatter_dims_to_operand_dims, batching):
            new = np.expand_dims(rows[row], (*axes.inserted_window_dims, *batching))
            if combine:
                old = self._slice(array, starts, new.shape)
                new = self._each(functools.partial(apply, combine), old, new)
            clips = equation.params["mode"] == GatherScatterMode.CLIP
            inside = _TRUE if clips else _is_inside(array.shape, starts, new.shape)
            array = self.update(array, new, starts, inside)
        return array


def _require_real(dtype: np.dtype) -> None:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise UnsuitableForKernel(f"it has values of type {dtype}")


def _array(entries: Sequence[Scalar], shape: tuple[int, ...] = ()) -> np.ndarray:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _binary(name: str) -> np.ufunc:
    return np.frompyfunc(functools.partial(apply, name), 2, 1)


def _joined(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The array with these axes made into one, the first."""
    moved = np.moveaxis(array, axes, range(len(axes)))
    return moved.reshape(-1, *moved.shape[len(axes) :])


def _pad(array: np.ndarray, fill: Scalar, widths: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (low, high, between) in enumerate(widths):
        places = low + np.arange(array.shape[axis]) * (between + 1)
        length = (places[-1] + 1 if len(places) else low) + high
        rows, kept = np.moveaxis(array, axis, 0), (places >= 0) & (places < length)
        padded = np.full((length, *rows.shape[1:]), fill, object)
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _best(entries: np.ndarray, beats: str, dtype: np.dtype) -> Scalar:
    """The index of the first NaN, or else of the first entry that none beats."""
    row = [x.astype(INDEX) if x.dtype.kind == "b" else x for x in entries]
    best, index = row[0], constant(0, dtype)
    for number, x in enumerate(row[1:], 1):
        first_nan = apply("and", apply("ne", x, x), apply("eq", best, best))
        wins = apply("or", apply(beats, x, best), first_nan)
        best, index = choose(wins, x, best), choose(wins, constant(number, dtype), index)
    return index


def _equals(index: Scalar, number: int) -> Scalar:
    if index.dtype.kind == "b":
        return index if number else apply("not", index)
    return apply("eq", index, constant(number, index.dtype))


def _clamped(start: Scalar, last: int) -> Scalar:
    if last == 0:
        return constant(0)
    low, high = (
        constant(0, start.dtype),
        constant(min(last, np.iinfo(start.dtype).max), start.dtype),
    )
    return apply("min", apply("max", start, low), high).astype(INDEX)


def _windows(
    shape: Sequence[int], starts: Sequence[Scalar], sizes: Sequence[int]
) -> Iterator[tuple[Scalar, tuple]]:
    """Each place where a window may lie, and the condition that it lies there."""
    choices = []
    for length, start, size in zip(shape, starts, sizes):
        start = _clamped(start, length - size)
        places = range(length - size + 1) if start.value is None else [int(start.value)]
        choices.append([(_equals(start, place), slice(place, place + size)) for place in places])
    for choice in itertools.product(*choices):
        taken = functools.reduce(functools.partial(apply, "and"), (c for c, _ in choice), _TRUE)
        yield taken, (*(window for _, window in choice), ...)


def _is_inside(shape: Sequence[int], starts: Sequence[Scalar], sizes: Sequence[int]) -> Scalar:
    inside = _TRUE
    for length, start, size in zip(shape, starts, sizes):
        unmoved = apply("eq", start, _clamped(start, length - size).astype(start.dtype))
        inside = apply("and", inside, unmoved)
    return inside


def _starts(
    indices: np.ndarray, rank: int, indexed: Sequence[int], batching: dict[int, int]
) -> Iterator[tuple[tuple, list[Scalar]]]:
    """For each row of the indices of a gather or a scatter, the start of its window."""
    for row in np.ndindex(indices.shape[:-1]):
        given = dict(zip(indexed, indices[row]))
        given |= {axis: constant(row[source]) for axis, source in batching.items()}
        yield (*row, ...), [given.get(axis, constant(0)) for axis in range(rank)]
