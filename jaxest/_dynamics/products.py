"""Small matrix products in a model, spelled out as sums.

With tangents, even `A @ y` for four species becomes a product that XLA hands to a library. That
call breaks up the solver's native loop, and the solve takes three times as long.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array

_MOST_TERMS = 12
_MOST_ENTRIES = 144


def is_small_product(equation: Any) -> bool:
    """Whether a traced operation multiplies a vector of floats by another, or by a small matrix."""
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    operands = [variable.aval for variable in equation.invars]
    return (
        len(summed) == 1
        and not batched
        and any(each.ndim == 1 and 0 < each.size <= _MOST_TERMS for each in operands)
        and all(each.size <= _MOST_ENTRIES and each.dtype == float for each in operands)
    )


def with_products_as_sums(function: Callable[..., Array], *arguments: Array) -> Array:
    """`function(*arguments)`, replayed from its trace."""
    traced = jax.make_jaxpr(function)(*arguments)
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments]))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        operands, primitive = [read(variable) for variable in equation.invars], equation.primitive
        if is_small_product(equation):
            results = _summed(operands, equation.params["dimension_numbers"][0])
        else:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        known.update(zip(equation.outvars, results if primitive.multiple_results else [results]))
    return jnp.asarray(read(jaxpr.outvars[0]))


def _summed(operands: list[Any], axes: Any) -> Array:
    left, right = (
        [lax.index_in_dim(operand, k, axis, keepdims=False) for k in range(operand.shape[axis])]
        for operand, (axis,) in zip(operands, axes)
    )
    terms = [a * b for a, b in zip(left, right)]
    return sum(terms[1:], terms[0])
