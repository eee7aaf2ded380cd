"""Decides which values a CPU should store, since XLA would compute them again for each use.

XLA fuses cheap operations into every one of their consumers, however long the chain.
"""

import collections
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from . import jaxprs
from .rules import REDUCTIONS, RULES

_MOST_REPEATED = 2
"""So many operations cost no more than storing their result and loading it again."""
_SLOW = ("div", "exp", "log", "pow", "rsqrt", "sqrt")


@dataclasses.dataclass(eq=False)
class Quantity:
    """A value in a jaxpr whose calls have been inlined."""

    size: int = 0
    is_reused: bool = False
    is_stored: bool = False
    depth: int = 0
    """The operations that a consumer would repeat."""


@dataclasses.dataclass
class Listing:
    inputs: list[Quantity]
    constants: dict[Quantity, Array]
    operations: list[tuple[JaxprEqn, list[Quantity], list[Quantity]]]
    outputs: list[Quantity]


def listed(traced: jaxprs.Traced) -> Listing:
    """The operations that matter, each once, with the values to be stored marked as such."""
    listing = Listing([Quantity() for _ in jaxprs.opened(traced).invars], {}, [], [])
    known: dict[object, list[Quantity]] = {}

    def constant(value: Array) -> Quantity:
        is_number = isinstance(value, np.ndarray) and not value.ndim
        key = (value.dtype, np.asarray(value).tobytes()) if is_number else id(value)
        node = known.setdefault(key, [Quantity()])[0]
        listing.constants[node] = value
        return node

    def operation(equation: JaxprEqn, operands: list[Quantity]) -> list[Quantity]:
        name = equation.primitive.name
        if name == "stop_gradient":
            return operands
        key = (name, *operands, repr(equation.params)) if name in RULES else object()
        if key not in known:
            known[key] = [Quantity(math.prod(jaxprs.shape_of(v).shape)) for v in equation.outvars]
            listing.operations.append((equation, operands, known[key]))
        return known[key]

    listing.outputs = jaxprs.interpret(traced, listing.inputs, constant, operation)
    uses, needed = collections.Counter(listing.outputs), []
    for equation, operands, results in reversed(listing.operations):
        if equation.effects or any(uses[result] for result in results):
            needed.append((equation, operands, results))
            for result in results:
                result.is_reused |= uses[result] > 1
            passes_on = _moves(equation) and any(result.is_reused for result in results)
            widest = max((result.size for result in results), default=0)
            is_joined = equation.primitive.name in ("concatenate", "stack", "pad")
            for operand in set(operands):
                uses[operand] += 1
                operand.is_reused |= passes_on or (operand.size < widest and not is_joined)
    listing.operations = needed[::-1]
    for equation, operands, results in listing.operations:
        name = equation.primitive.name
        if name not in RULES or name == "dynamic_update_slice":
            continue
        depth = sum(operand.depth for operand in set(operands)) + (not _moves(equation))
        is_slow = name in _SLOW or (name == "integer_pow" and equation.params["y"] < 0)
        depth += _MOST_REPEATED * is_slow
        for result in results:
            is_reduction = name.startswith(REDUCTIONS)
            result.depth = (
                depth * max(operands[0].size // max(result.size, 1), 1) if is_reduction else depth
            )
            if result.is_reused and result.depth > _MOST_REPEATED and not _moves(equation):
                result.is_stored, result.depth = True, 0
    return listing


def stored(array: Array) -> Array:
    """The same values, which XLA will compute only once."""
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(array)
    if array.dtype == bool:
        return stored(jnp.where(array, 1.0, 0.0)) != 0
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    # This XLA removes barriers before it fuses. But it never repeats a division, and LLVM drops one
    # by a constant 1. The barrier hides that 1 until then, and keeps it inside its loop.
    return lax.div(*lax.optimization_barrier((array, lax.full_like(array, 1))))


def _moves(equation: JaxprEqn) -> bool:
    """Whether it only rearranges its operands."""
    return equation.primitive.name in (
        *jaxprs.VIEWS,
        "concatenate",
        "stack",
        "pad",
        "split",
        "unstack",
    )
