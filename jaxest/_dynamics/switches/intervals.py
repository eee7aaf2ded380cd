"""Bounds on a function of time over an interval, so that no crossing within it can be missed."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..graph import MONOTONE_LINEAR, Node, Trait

# fmt: off
_MONOTONE = frozenset({
    "acos", "acosh", "asin", "asinh", "atan", "atanh", "cbrt", "erf", "erfc", "exp", "exp2", "expm1",
    "log", "log1p", "logistic", "rsqrt", "sinh", "sqrt", "tanh",
    "neg", "sub", "mul", "max", "min", "held",
})
"""Monotone in each operand while the others are fixed, so that the extremes lie at corners."""
# fmt: on
_RISING = MONOTONE_LINEAR | {"output", "reduce_max", "reduce_min"}
_TURN_AT_ZERO = {"square": 0, "integer_pow": 0, "pow": 0, "cosh": 0, "div": 1}
"""Monotone on either side of zero in one operand, and which operand that is."""
_CRESTS = {"sin": np.pi / 2, "cos": 0.0}


class Enclosure(NamedTuple):
    lower: Array
    upper: Array


def has_bounds(node: Node) -> bool:
    """Whether `bounds` can serve a node."""
    if Trait.TIME not in node.traits or node.name == "input":
        return True
    known = (*_MONOTONE, *_RISING, *_TURN_AT_ZERO, *_CRESTS, "dot_general")
    return (node.name in known or node.locked is not None) and node.name != "atan2"


def bounds(node: Node, operands: Sequence[Enclosure | Array]) -> Enclosure | Array:
    """The range of a node's value. An operand that does not vary is given as it is."""
    if not any(isinstance(operand, Enclosure) for operand in operands):
        return node.compute(*operands)
    ends = [tuple(x) if isinstance(x, Enclosure) else (x,) for x in operands]
    if Trait.TIME not in node.traits:  # A test for equality or NaN, which a typical point decides.
        return node.compute(*(x[0] if len(x) == 1 else (x[0] + x[1]) / 2 for x in ends))
    if node.name in _RISING:
        return Enclosure(node.compute(*(x[0] for x in ends)), node.compute(*(x[-1] for x in ends)))
    if node.name == "dot_general":
        return _product(node.compute, ends[0], ends[1])
    if node.name in _TURN_AT_ZERO and len(turning := ends[_TURN_AT_ZERO[node.name]]) == 2:
        # Zero is taken from both sides, since a quotient runs to either infinity there.
        near_zero = (jnp.clip(zero, *turning) for zero in (-1e-300, 1e-300))
        ends[_TURN_AT_ZERO[node.name]] = (*turning, *near_zero)
    corners = jnp.stack([node.compute(*corner) for corner in itertools.product(*ends)])
    lower, upper = corners.min(axis=0), corners.max(axis=0)
    if node.name in _CRESTS:
        first, last = ((end - _CRESTS[node.name]) / (2 * np.pi) for end in ends[0])
        lower = jnp.where(jnp.ceil(first - 0.5) <= last - 0.5, -1, lower)
        upper = jnp.where(jnp.ceil(first) <= last, 1, upper)
    return Enclosure(lower, upper)


def _product(dot: Callable[..., Array], a: Sequence[Array], b: Sequence[Array]) -> Enclosure:
    """By midpoints and radii."""
    (middle_a, radius_a), (middle_b, radius_b) = (
        ((x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2) for x in (a, b)
    )
    middle = dot(middle_a, middle_b)
    radius = dot(abs(middle_a) + radius_a, radius_b) + dot(radius_a, abs(middle_b))
    return Enclosure(middle - radius, middle + radius)
