"""JAX's array primitives in NumPy, for code that runs a jaxpr on symbols in place of numbers.

Arrays here have one axis more than in the trace, the last, which the primitives leave alone.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

_Axes: TypeAlias = tuple[int, ...]

# These call a jaxpr of their own.
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}


def _broadcast(
    x: np.ndarray, *, shape: _Axes, broadcast_dimensions: _Axes, **_: object
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    spread = x.reshape([*(sizes.get(axis, 1) for axis in range(len(shape))), x.shape[-1]])
    return np.broadcast_to(spread, (*shape, x.shape[-1]))


def _reshape(
    x: np.ndarray, *, new_sizes: _Axes, dimensions: _Axes | None, **_: object
) -> np.ndarray:
    ordered = x if dimensions is None else x.transpose(*dimensions, -1)
    return ordered.reshape(*new_sizes, x.shape[-1])


def _slice(
    x: np.ndarray, *, start_indices: _Axes, limit_indices: _Axes, strides: _Axes | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dot(
    a: np.ndarray, b: np.ndarray, *, dimension_numbers: tuple[tuple[_Axes, _Axes], ...], **_: object
) -> np.ndarray:
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    a_free = [axis for axis in range(a.ndim - 1) if axis not in (*a_summed, *a_batch)]
    b_free = [axis for axis in range(b.ndim - 1) if axis not in (*b_summed, *b_batch)]
    a = a.transpose(*a_summed, *a_batch, *a_free, -1)
    b = b.transpose(*b_summed, *b_batch, *b_free, -1)
    shared = len(a_summed) + len(a_batch)
    a = np.expand_dims(a, tuple(range(a.ndim - 1, a.ndim - 1 + len(b_free))))
    b = np.expand_dims(b, tuple(range(shared, shared + len(a_free))))
    return (a * b).sum(axis=tuple(range(len(a_summed))))


# These treat arrays of numbers and arrays of symbols alike.
ARRAY: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x, **_: x,
    "cumprod": lambda x, axis, reverse: (
        np.flip(np.flip(x, axis).cumprod(axis), axis) if reverse else x.cumprod(axis)
    ),
    "dot_general": _dot,
    "integer_pow": lambda x, y: x**y,
    "reduce_prod": lambda x, axes, **_: x.prod(axis=tuple(axes)),
    "reduce_sum": lambda x, axes, **_: x.sum(axis=tuple(axes)),
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "transpose": lambda x, permutation: x.transpose(*permutation, -1),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
