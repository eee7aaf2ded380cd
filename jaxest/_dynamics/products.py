"""Small matrix products in a model, spelled out as sums.

With tangents, even `A @ y` for four species becomes a product that XLA hands to a library. That
call breaks up the solver's native loop, and the solve takes three times as long.
"""

from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .graph import Graph, Node

_MOST_TERMS = 12
_MOST_ENTRIES = _MOST_TERMS**2
"""A longer sum takes longer to compile than it saves."""


def is_small_product(equation: JaxprEqn) -> bool:
    """Whether a traced operation multiplies a vector of floats by another, or by a small matrix."""
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    operands = [variable.aval for variable in equation.invars]
    shapes = [getattr(each, "shape", ()) for each in operands]
    return (
        len(summed) == 1
        and not batched
        and any(len(shape) == 1 and 0 < shape[0] <= _MOST_TERMS for shape in shapes)
        and all(getattr(each, "size", 0) <= _MOST_ENTRIES for each in operands)
        and all(getattr(each, "dtype", None) == float for each in operands)  # noqa: E721
    )


def as_sum(graph: Graph, equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
    if not is_small_product(equation):
        return None

    def summed(*operands: Array) -> Array:
        left, right = (
            [lax.index_in_dim(operand, k, axis, False) for k in range(operand.shape[axis])]
            for operand, (axis,) in zip(operands, equation.params["dimension_numbers"][0])
        )
        terms = [a * b for a, b in zip(left, right)]
        return sum(terms[1:], terms[0])

    return [graph.call(summed, *inputs)]
