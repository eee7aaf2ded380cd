"""Makes `vmap` of a function run in the flat loop, or else one item after another.

Under plain `vmap`, every item would wait for the slowest in each loop, and a CPU would get no
vector code. `jax.custom_batching.custom_vmap` cannot close over mapped values, nor see the platform.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from . import jaxprs, schedule
from .blocks import cut
from .vectors import CPU_LANES, suits_vectors

T = TypeVar("T")

_FEWEST_FOR_LANES = 128
"""On a CPU, fewer items are unlikely to be worth the seconds that lanes take to compile."""
_MOST_LANES = 2**14
"""About as many as a large GPU runs at once."""


def in_lanes(function: Callable[[], T]) -> T:
    """`function()`. It must return arrays, and what it closes over may be mapped by `vmap`."""
    if jax.config.values["jax_disable_jit"]:  # The user wants to step through it.
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    if traced.effects:
        return jax.tree.structure(shapes).unflatten(jaxpr_as_fun(traced)())
    # Traced again so that its constants, which may be tracers, become its inputs.
    whole = jax.make_jaxpr(lambda constants: _with_constants(traced, constants))(traced.consts)
    return jax.tree.structure(shapes).unflatten(_ONE.bind(*traced.consts, jaxpr=whole))


def _with_constants(traced: jaxprs.Traced, constants: Sequence[Array]) -> list[Array]:
    return eval_jaxpr(jaxprs.opened(traced), constants)


def _one(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    return jaxpr_as_fun(jaxpr)(*operands)


def _many(
    *operands: Array, jaxpr: ClosedJaxpr, mapped: Sequence[bool], on_cpu: bool = True
) -> PyTree:
    size = next(len(x) for x, is_mapped in zip(operands, mapped) if is_mapped)

    def item(arrays: Sequence[Array], position: Array) -> list[Array]:
        own = [schedule.row_at(x, position) if m else x for x, m in zip(arrays, mapped)]
        return _one(*own, jaxpr=jaxpr)

    if size >= (_FEWEST_FOR_LANES if on_cpu else 2):
        program = cut(jax.make_jaxpr(item)(operands, np.int32(0)))
        if not on_cpu or suits_vectors(program):
            plan = schedule.Plan(CPU_LANES if on_cpu else min(size, _MOST_LANES), on_cpu)
            found = schedule.run(program, plan, operands, None, size, size)
            return [result[:size] for result in found.results]
    if not size:
        return [jnp.zeros(a.shape, a.dtype) for a in _shapes(*operands, jaxpr=jaxpr, mapped=mapped)]
    return lax.map(functools.partial(item, operands), np.arange(size))


def _shapes(
    *operands: PyTree, jaxpr: ClosedJaxpr, mapped: Sequence[bool] = ()
) -> list[ShapedArray]:
    sizes = [x.shape[0] for x, is_mapped in zip(operands, mapped) if is_mapped][:1]
    results = [cast(ShapedArray, variable.aval) for variable in jaxprs.opened(jaxpr).outvars]
    return [ShapedArray((*sizes, *a.shape), a.dtype, a.weak_type and not sizes) for a in results]


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    jaxpr: ClosedJaxpr,
    mapped: Sequence[bool] = (),
) -> PyTree:
    """A further `vmap` lengthens the one axis of items."""
    outer = next(jnp.shape(x)[axis] for x, axis in zip(operands, axes) if axis is not None)
    mapped = mapped or [False] * len(operands)
    varies = tuple(axis is not None or is_mapped for axis, is_mapped in zip(axes, mapped))
    arrays = [
        batching.bdim_at_front(x, axis, outer) if own else x
        for x, axis, own in zip(operands, axes, varies)
    ]
    inner = [x.shape[1] for x, is_mapped in zip(arrays, mapped) if is_mapped][:1]
    if inner:
        for index in np.flatnonzero(varies).tolist():
            x = arrays[index]
            x = x if mapped[index] else jnp.broadcast_to(x[:, None], (outer, *inner, *x.shape[1:]))
            arrays[index] = x.reshape(outer * inner[0], *x.shape[2:])
    found = _MANY.bind(*arrays, jaxpr=jaxpr, mapped=varies)
    return [x.reshape(outer, *inner, *x.shape[1:]) for x in found], [0] * len(found)


def _differentiate(
    primals: Sequence[Array],
    tangents: Sequence[Array],
    *,
    jaxpr: ClosedJaxpr,
    mapped: Sequence[bool] = (),
) -> PyTree:
    """A solve has a rule of its own, but JAX may drop it from the part that it has linearised."""
    plain = functools.partial(_one, jaxpr=jaxpr)
    plain = jax.vmap(plain, tuple(0 if m else None for m in mapped)) if mapped else plain
    return jax.jvp(plain, list(primals), [ad.instantiate_zeros(tangent) for tangent in tangents])


def _primitive(name: str, evaluate: Callable[..., list[Array]]) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(_shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=True))
    ad.primitive_jvps[primitive] = _differentiate
    batching.primitive_batchers[primitive] = _batch
    return primitive


_ONE, _MANY = _primitive("one_lane", _one), _primitive("many_lanes", _many)
for _platform in ("cuda", "rocm", "tpu"):
    _lowering = mlir.lower_fun(functools.partial(_many, on_cpu=False), multiple_results=True)
    mlir.register_lowering(_MANY, _lowering, platform=_platform)
