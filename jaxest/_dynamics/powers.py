"""Powers and Hill terms with the right derivative at zero.

At t = 0, (t / τ) ** 0.7 has an infinite slope in its base, but the base does not move with τ. JAX
multiplies the two and gets NaN, where the derivative is 0. Likewise 1 / (1 + (K / x) ** n) is 0 at
x = 0 whatever K is, though it passes through infinity. A derivative that is truly infinite stays so.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from .graph import Graph, Node, Rewrite, Trait, ancestors, evaluate

_HUGE = 1e250
"""Stands for an infinite slope in reverse mode, which meets the zero that cancels it only later."""
_LIMITS = {"div": 1, "exp": 0, "expm1": 0, "logistic": 0, "tanh": 0, "erf": 0, "atan": 0}
"""Operations that may be finite at an infinite operand, and which operand that is."""
_ARITHMETIC = ("add", "sub", "mul", "div", "pow", "integer_pow", "square", "sqrt", "exp", "log")


def is_singular(equation: JaxprEqn, infinite: Collection[str]) -> bool:
    """Whether an operation has an infinite slope at zero, or is among those that may be infinite."""
    name = equation.primitive.name
    if name == "pow":
        exponent = equation.invars[1]
        return not (isinstance(exponent, Literal) and exponent.val >= 1)
    return name == "sqrt" or name in infinite


def regular_at_zero(infinite: Collection[str]) -> Rewrite:
    """The rewrite, for a function in which the `infinite` primitives may give infinity."""

    def rewrite(graph: Graph, equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
        name = equation.primitive.name
        has_limit = name in _LIMITS and Trait.INFINITE in inputs[_LIMITS[name]].traits
        if not (has_limit or is_singular(equation, infinite)):
            return None
        if not all(node.is_float for node in inputs):
            return None
        if has_limit:
            for source in ancestors([inputs[_LIMITS[name]]], _infinite_inputs):
                if source.name in _ARITHMETIC and not isinstance(source.compute, _FlatAtInfinity):
                    source.compute = _FlatAtInfinity(source.compute)
        (node,) = graph.keep(equation, inputs)
        node.compute = {"pow": _power, "sqrt": _root}.get(name, node.compute)
        if name in infinite:
            node.traits |= Trait.INFINITE
        return [node]

    return rewrite


def with_regular_powers(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of arrays, rewritten each time that it is called."""

    def replay(*arguments: Array) -> Array:
        graph = Graph(jax.make_jaxpr(function)(*arguments), [regular_at_zero(("log", "pow"))])
        return evaluate(graph.outputs, dict(zip(graph.inputs, arguments)))[0]

    return replay


def _infinite_inputs(node: Node) -> list[Node]:
    return [each for each in node.inputs if Trait.INFINITE in each.traits]


class _FlatAtInfinity(NamedTuple):
    """An operation that passes no derivative, forwards or backwards, where it is infinite."""

    compute: Callable[..., Array]

    def __call__(self, *operands: Array) -> Array:
        is_infinite = jnp.isinf(self.compute(*lax.stop_gradient(operands)))

        def flat(x: Array) -> Array:
            return jnp.where(is_infinite, lax.stop_gradient(x), x)

        return flat(self.compute(*map(flat, operands)))


@jax.custom_jvp
def _root(base: Array) -> Array:
    return jnp.sqrt(base)


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _root(*primals)
    return root, _times(0.5 / root, *tangents)


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    return lax.pow(base, exponent)


def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (base, exponent), (base_tangent, exponent_tangent) = primals, tangents
    power = _power(base, exponent)
    tangent = jnp.zeros_like(power)
    if not isinstance(base_tangent, SymbolicZero):
        slope = jnp.where(exponent == 0, 0, exponent * _power(base, exponent - 1))
        tangent += _times(slope, jnp.broadcast_to(base_tangent, slope.shape))
    if not isinstance(exponent_tangent, SymbolicZero):
        # A negative base has a whole exponent, which may be a fixed entry of an estimated array.
        tangent += power * jnp.log(jnp.where(base == 0, 1, jnp.abs(base))) * exponent_tangent
    return power, tangent


_power.defjvp(_power_jvp, symbolic_zeros=True)


def _times(slope: Array, tangent: Array) -> Array:
    """The product, but zero for a zero tangent even where the slope is infinite."""
    infinite = jnp.isinf(slope)
    # A test of the tangent cannot be transposed. Posed as a linear solve, it may name its transpose.
    scaled = lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: jnp.where(infinite & (x != 0), jnp.inf * x, x),
        transpose_solve=lambda _, x: jnp.where(infinite, _HUGE * x, x),
    )
    return jnp.where(infinite, jnp.sign(lax.stop_gradient(slope)), slope) * scaled
