"""JAX's primitives for arrays with a last axis of lanes.

`vmap` would move that axis to the front at most operations, and XLA makes vector code along the
last axis only. It also makes none for a reduction or a gather, so small ones are written out.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from . import logarithm
from .jaxprs import bind, shape_of

_MOST_UNROLLED = 8
"""Up to this many terms or choices are written out one by one."""
_LARGEST_PRODUCT = 2**15
"""Beyond this many multiplications in a lane, a matrix product is left to the library."""


class Value(NamedTuple):
    array: Array
    varies: bool = False
    """Whether the array has a last axis of lanes. Otherwise it holds for all of them."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That in one lane."""
        return jnp.shape(self.array)[:-1] if self.varies else jnp.shape(self.array)

    def spread(self, lanes: int, shape: tuple[int, ...] | None = None) -> Array:
        """The array with an axis of lanes, and broadcast to `shape` in each."""
        full = (*(self.shape if shape is None else shape), lanes)
        axes = (*range(len(self.shape)), *[len(full) - 1] * self.varies)
        if self.varies and jnp.shape(self.array) == full:
            return self.array
        return lax.broadcast_in_dim(self.array, full, axes)


Rule = Callable[[JaxprEqn, Sequence[Value], int], Sequence[Array] | None]
"""Takes the operands, of which some vary, and the number of lanes. `None` leaves it to `vmap`."""


def where(chosen: Array, these: Array, those: Array) -> Array:
    """`these` in the chosen lanes, for any type of array, random keys included."""
    return lax.select(lax.broadcast(chosen, these.shape[:-1]), these, those)


def _elementwise(
    equation: JaxprEqn, operands: Sequence[Value], lanes: int
) -> Sequence[Array] | None:
    shape = shape_of(equation.outvars[0]).shape
    if equation.primitive.name == "bitcast_convert_type" and shape != operands[0].shape:
        return None
    return bind(equation, *(operand.spread(lanes, shape) for operand in operands))


def _by_leading_axes(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array]:
    """For the primitives whose parameters name only the axes on which they act."""
    return bind(equation, *(operand.spread(lanes) for operand in operands))


def _extended(**last: Callable[[Value, tuple[int, ...], int], object]) -> Rule:
    """For the primitives that need one more entry in each of these parameters."""

    def rule(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array] | None:
        if any(operand.varies for operand in operands[1:]):
            return None
        shape, given = shape_of(equation.outvars[0]).shape, equation.params
        changes = {
            name: (*given[name], entry(operands[0], shape, lanes))
            for name, entry in last.items()
            if given[name] is not None
        }
        return bind(equation, *(operand.array for operand in operands), **changes)

    return rule


def _fold(
    combine: Callable[..., Sequence[Array]], arrays: Sequence[Array], axis: int
) -> Sequence[Array]:
    """Combine the entries of the arrays along an axis, from first to last."""
    count = arrays[0].shape[axis]
    if count <= _MOST_UNROLLED:
        rows = (
            [lax.index_in_dim(a, i, axis, keepdims=False) for a in arrays] for i in range(count)
        )
        return functools.reduce(combine, rows)

    def turn(index: Array, total: Sequence[Array]) -> Sequence[Array]:
        return combine(total, [_entry(array, index, axis) for array in arrays])

    first = [lax.index_in_dim(array, 0, axis, keepdims=False) for array in arrays]
    return lax.fori_loop(1, count, turn, first)


def _entry(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _reduction(combine: Callable[[Array, Array], Array]) -> Rule:
    def rule(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array]:
        array, axes = operands[0].array, sorted(equation.params["axes"])
        if not array.size:
            return bind(equation, array)
        for done, axis in enumerate(axes):
            (array,) = _fold(lambda a, b: [combine(a[0], b[0])], [array], axis - done)
        return [array]

    return rule


def _extreme(beats: Callable[[Array, Array], Array]) -> Rule:
    def combine(best: Sequence[Array], other: Sequence[Array]) -> list[Array]:
        # As in NumPy, the first NaN wins.
        wins = beats(other[0], best[0]) | ((other[0] != other[0]) & (best[0] == best[0]))
        return [lax.select(wins, new, old) for new, old in zip(other, best)]

    def rule(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array]:
        array, (axis,) = operands[0].array, equation.params["axes"]
        indices = lax.broadcasted_iota(equation.params["index_dtype"], array.shape, axis)
        return [_fold(combine, [array, indices], axis)[1]]

    return rule


def _dot(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array] | None:
    summed, paired = equation.params["dimension_numbers"]
    result = shape_of(equation.outvars[0])
    terms = math.prod(operands[0].shape[axis] for axis in summed[0])
    if not 0 < terms * result.size <= _LARGEST_PRODUCT or result.dtype == bool:
        return None
    factors, first_free = [], len(paired[0])
    for operand, own_summed, own_paired in zip(operands, summed, paired):
        rank = len(operand.shape)
        free = [axis for axis in range(rank) if axis not in (*own_summed, *own_paired)]
        array = operand.spread(lanes).transpose(*own_summed, *own_paired, *free, rank)
        array = array.reshape(terms, *array.shape[len(own_summed) :]).astype(result.dtype)
        axes = [*range(len(own_paired)), *range(first_free, first_free + len(free)), result.ndim]
        full = (terms, *result.shape, lanes)
        factors.append(lax.broadcast_in_dim(array, full, [0, *(axis + 1 for axis in axes)]))
        first_free += len(free)
    return list(_fold(lambda a, b: [a[0] + b[0]], [factors[0] * factors[1]], 0))


def _dynamic_slice(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array] | None:
    source, starts, sizes = operands[0], operands[1:], equation.params["slice_sizes"]
    own = [a for a, start in enumerate(starts) if start.varies and sizes[a] < source.shape[a]]
    if any(source.shape[axis] - sizes[axis] >= _MOST_UNROLLED for axis in own):
        return None
    zero = np.zeros((), starts[0].array.dtype) if starts else 0
    corner = [zero if start.varies else start.array for start in starts]
    wide = [source.shape[axis] if axis in own else size for axis, size in enumerate(sizes)]
    array = bind(equation, source.spread(lanes), *corner, zero, slice_sizes=(*wide, lanes))[0]
    for axis in own:
        count = array.shape[axis] - sizes[axis] + 1
        choices = [lax.slice_in_dim(array, i, i + sizes[axis], axis=axis) for i in range(count)]
        array = choices[0]
        for index, choice in enumerate(choices[1:], 1):
            array = where(starts[axis].array >= index, choice, array)
    return [array]


def _dynamic_update(
    equation: JaxprEqn, operands: Sequence[Value], lanes: int
) -> list[Array] | None:
    target, update, starts = operands[0], operands[1], operands[2:]
    if not any(start.varies for start in starts):
        zero = np.zeros((), starts[0].array.dtype) if starts else 0
        corner = [*(start.array for start in starts), zero]
        return bind(equation, target.spread(lanes), update.spread(lanes), *corner)
    narrow = [axis for axis, size in enumerate(update.shape) if size < target.shape[axis]]
    if any(update.shape[axis] != 1 for axis in narrow):
        return None
    full = (*target.shape, lanes)
    chosen = jnp.ones(full, bool)
    for axis in narrow:
        start = jnp.clip(starts[axis].array, 0, full[axis] - 1)
        chosen &= lax.broadcasted_iota(start.dtype, full, axis) == jnp.broadcast_to(start, full)
    return [lax.select(chosen, update.spread(lanes, target.shape), target.spread(lanes))]


def _gather(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array] | None:
    source, indices = operands
    if indices.varies:
        return None
    axes, rank = equation.params["dimension_numbers"], shape_of(equation.outvars[0]).ndim
    return bind(
        equation,
        source.array,
        indices.array,
        dimension_numbers=axes._replace(offset_dims=(*axes.offset_dims, rank)),
        slice_sizes=(*equation.params["slice_sizes"], lanes),
    )


def _log(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> list[Array]:
    array = operands[0].array
    return [logarithm.log(array)] if array.dtype == np.float64 else bind(equation, array)


def _unless_long(rule: Rule) -> Rule:
    """A loop over an axis would launch an accelerator's kernel for each entry."""

    def chosen(equation: JaxprEqn, operands: Sequence[Value], lanes: int) -> Sequence[Array] | None:
        given = equation.params
        axes = given["axes"] if "axes" in given else given["dimension_numbers"][0][0]
        lengths = [operands[0].shape[axis] for axis in axes]
        if (max(lengths, default=1) if "axes" in given else math.prod(lengths)) <= _MOST_UNROLLED:
            return rule(equation, operands, lanes)
        return _by_leading_axes(equation, operands, lanes) if "axes" in given else None

    return chosen


def _rank(operand: Value, result: tuple[int, ...], lanes: int) -> int:
    return len(operand.shape)


def _lanes(operand: Value, result: tuple[int, ...], lanes: int) -> int:
    return lanes


_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    nextafter not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
"""
REDUCTIONS = ("reduce_", "arg", "dot_")
"""How the names of those primitives begin."""
_LEADING = "concatenate cummax cummin cumprod cumsum rev split squeeze stack unstack"

RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_LEADING.split(), _by_leading_axes),
    "broadcast_in_dim": _extended(shape=_lanes, broadcast_dimensions=lambda _, out, __: len(out)),
    "reshape": _extended(new_sizes=_lanes, dimensions=_rank),
    "transpose": _extended(permutation=_rank),
    "slice": _extended(start_indices=lambda *_: 0, limit_indices=_lanes, strides=lambda *_: 1),
    "pad": _extended(padding_config=lambda *_: (0, 0, 0)),
    "tile": _extended(reps=lambda *_: 1),
    "reduce_sum": _reduction(lax.add),
    "reduce_prod": _reduction(lax.mul),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_or": _reduction(lax.bitwise_or),
    "argmax": _extreme(operator.gt),
    "argmin": _extreme(operator.lt),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
}
CPU_RULES = RULES | ({"log": _log} if jax.__version_info__ < (0, 11) else {})
ACCELERATOR_RULES = RULES | {
    name: _unless_long(rule) for name, rule in RULES.items() if name.startswith(REDUCTIONS)
}
