"""A linear map whose transpose has an algorithm of its own.

`jax.custom_vjp` would rule out forward mode and second derivatives. As a primitive, the map waits
until JAX either evaluates or transposes it. Whatever else JAX asks of it, the plain map answers.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._collector import collecting_rarely

_Flat = Callable[..., list[Array]]
_MOST_TRANSPOSES = 4
"""For more cotangents than this at one point, as in `jacrev`, the whole Jacobian is cheaper."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Map:
    """Its functions take the leaves of a point, followed by those of a vector."""

    leaves: int
    """How many the point has."""
    plain: _Flat
    fast: _Flat | None
    """The same by another algorithm, which JAX need not be able to differentiate."""
    fast_transpose: _Flat | None
    results: Sequence[ShapedArray]


def linear_map(
    function: Callable[[PyTree, PyTree], Array],
    transpose: Callable[[PyTree, PyTree, Array], PyTree],
    point: PyTree,
    vector: PyTree,
    like: Array,
) -> Array:
    """`function(point, vector)`, an array `like` this one.

    `transpose(point, a tree like the vector, cotangent)` returns such a tree.
    """
    (fixed, of_point), (linear, of_vector) = jax.tree.flatten(point), jax.tree.flatten(vector)
    count, blank = len(fixed), jax.tree.map(lambda _: 0, vector)

    def plain(*leaves: Array) -> list[Array]:
        return [function(of_point.unflatten(leaves[:count]), of_vector.unflatten(leaves[count:]))]

    def transposed(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(transpose(of_point.unflatten(leaves[:count]), blank, leaves[count]))

    own = _Map(count, plain, None, jax.jit(transposed), [_aval(like.shape)])
    return _LINEAR_MAP.bind(*fixed, *linear, map=own)[0]


def _aval(shape: Sequence[int]) -> ShapedArray:
    return ShapedArray(tuple(shape), jnp.float64)


def _evaluate(*leaves: Array, map: _Map) -> list[Array]:
    return (map.fast or map.plain)(*leaves)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Array], *, map: _Map) -> PyTree:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Array) -> list[Array]:
        given = dict(zip(moving, values))
        return map.plain(*(given.get(i, primal) for i, primal in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


@collecting_rarely()
def _transpose(cotangents: Sequence[Array], *leaves: PyTree, map: _Map) -> Sequence[Array | None]:
    point, vector = leaves[: map.leaves], leaves[map.leaves :]
    avals = [_aval(x.aval.shape if ad.is_undefined_primal(x) else jnp.shape(x)) for x in vector]
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]

    def plain(*leaves: Array) -> list[Array]:
        zeros = [jnp.zeros(aval.shape) for aval in avals]
        pull_back = jax.vjp(lambda *vector: map.plain(*leaves[: map.leaves], *vector), *zeros)[1]
        return list(pull_back(list(leaves[map.leaves :])))

    fast = map.fast_transpose
    try:
        jax.eval_shape(fast or (lambda *_: None), *point, *cotangents)
    except (NotImplementedError, ValueError):  # The model holds a `while_loop` or a callback.
        fast = None
    found = _LINEAR_MAP.bind(*point, *cotangents, map=_Map(map.leaves, plain, fast, None, avals))
    wanted = (c if ad.is_undefined_primal(x) else None for c, x in zip(found, vector))
    return [*[None] * map.leaves, *wanted]


def _batch(leaves: Sequence[Array], axes: Sequence[int | None], *, map: _Map) -> PyTree:
    size = next(jnp.shape(x)[axis] for x, axis in zip(leaves, axes) if axis is not None)
    mapped = [axis is not None or i >= map.leaves for i, axis in enumerate(axes)]
    leaves = [
        batching.bdim_at_front(x, axis, size) if is_mapped else x
        for x, axis, is_mapped in zip(leaves, axes, mapped)
    ]

    def in_turn(function: _Flat | None) -> _Flat | None:
        """Under `vmap`, each turn of a loop would copy all that it carries, records included."""
        if function is None or (size > _MOST_TRANSPOSES and not any(mapped[: map.leaves])):
            return None

        def looped(*leaves: Array) -> list[Array]:
            is_mapped = [*mapped[: map.leaves], *[True] * (len(leaves) - map.leaves)]
            rows = [x if flag else None for x, flag in zip(leaves, is_mapped)]
            return lax.map(
                lambda row: function(*(x if own is None else own for own, x in zip(row, leaves))),
                rows,
            )

        return looped

    plain = jax.vmap(map.plain, tuple(0 if flag else None for flag in mapped))
    results = [_aval((size, *aval.shape)) for aval in map.results]
    batched = _Map(map.leaves, plain, in_turn(map.fast), in_turn(map.fast_transpose), results)
    return _LINEAR_MAP.bind(*leaves, map=batched), [0] * len(results)


_LINEAR_MAP = Primitive("linear_map")
_LINEAR_MAP.multiple_results = True
_LINEAR_MAP.def_impl(_evaluate)
_LINEAR_MAP.def_abstract_eval(lambda *_, map: map.results)
mlir.register_lowering(_LINEAR_MAP, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_LINEAR_MAP] = _differentiate
ad.primitive_transposes[_LINEAR_MAP] = _transpose
batching.primitive_batchers[_LINEAR_MAP] = _batch
