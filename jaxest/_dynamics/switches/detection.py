"""Finds the operations that may jump, and says what each computes while its switch is held."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from ..graph import Graph, Node, Trait, equations_in, equations_under
from .thresholds import COMPARISON, INTEGERS, SORTED_TABLE, Thresholds

ORDERINGS = {"lt": lax.lt, "le": lax.le, "gt": lax.gt, "ge": lax.ge}
EQUALITIES = {"eq": lax.eq, "ne": lax.ne}
KINKS = ("abs", "max", "min")
_JUMPS = ("sign", "floor", "ceil", "round", "rem", "atan2", "while")
_STEADY = ("eq", "ne", "is_finite", "lu")
"""These give whole numbers or truth values, but only mark single points or choose pivots."""
_MOST_UNROLLED = 20_000
"""A loop with switches in it is written out, up to this many operations."""


def may_jump(equation: JaxprEqn, kinks: bool = True) -> bool:
    """Whether an operation, apart from any that it calls, is not smooth in a floating-point input."""
    name = equation.primitive.name
    if not any(_is_float(variable.aval) for variable in equation.invars):
        return False
    if name in _JUMPS or (kinks and name in (*KINKS, "clamp", "atan")):
        return True
    is_call = any(True for _ in equations_under(equation))
    rounds = not all(_is_float(variable.aval, jnp.inexact) for variable in equation.outvars)
    return rounds and name not in _STEADY and not is_call


def is_hidden_switch(node: Node) -> bool:
    """Whether a node may jump in a way that no switch stands for."""
    source = node.inputs[0] if node.name == "output" else node
    equation = source.equation
    if equation is None or node.switch or not any(each.varies for each in source.inputs):
        return False
    if source.name in ("scan", "cond"):
        return _holds_jumps(equation, kinks=False)
    if source.name == "while":
        # A loop that tests a size runs until it converges, so its result is as smooth as its problem.
        test = equations_in(equation.params["cond_jaxpr"].jaxpr)
        body = equations_in(equation.params["body_jaxpr"].jaxpr)
        sizes = ("abs", "sqrt", "square", "integer_pow")
        converges = any(each.primitive.name in sizes for each in (*test, *body))
        return _holds_jumps(equation, kinks=False) and not converges
    is_truth = source.name == "convert_element_type" and node.dtype == bool
    return may_jump(equation) and not jnp.issubdtype(node.dtype, jnp.inexact) and not is_truth


def find_switches(graph: Graph, equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
    """The rewrite that gives each such operation its switch."""
    if not any(node.varies for node in inputs):
        return None
    name = equation.primitive.name
    if name in _STRUCTURES:
        return _STRUCTURES[name](graph, equation, inputs)
    if name == "jit":
        name = f"jnp.{equation.params['name']}"
    if name not in _OPERATIONS or any(node.dtype.kind == "c" for node in inputs):
        return None
    return _OPERATIONS[name](_Operation(graph, equation, inputs))


class _Operation:
    """One operation, with the means to lock it."""

    def __init__(self, graph: Graph, equation: JaxprEqn, inputs: list[Node]):
        self.graph, self.equation, self.inputs = graph, equation, inputs
        self.name = equation.primitive.name
        self.zero = graph.constant(np.zeros(()))

    def switch(self, thresholds: Thresholds, *operands: Node) -> Node:
        shapes = [node.shape for node in operands[: 1 if thresholds is SORTED_TABLE else 2]]
        aval = jax.ShapeDtypeStruct(np.broadcast_shapes(*shapes), float)
        periodic = any(Trait.PERIODIC in node.traits for node in operands)
        periodic |= thresholds is INTEGERS and Trait.TIME in operands[0].traits
        traits = Trait.SWITCHED | (Trait.PERIODIC if periodic else Trait.NONE)
        return self.graph.shared(
            (thresholds, operands),
            lambda: [self.graph.node("switch", thresholds, operands, aval, traits)],
        )[0]

    def compare(self, a: Node, b: Node, result: Callable[..., Array], *more: Node) -> list[Node]:
        """Lock it as `result(side, *more)`. Every way to compare a with b shares one switch."""
        if b.number == 0 and a.name == "sub":
            a, b = a.inputs
        sign = 1 if (a.number is None, a.index) > (b.number is None, b.index) else -1
        switch = self.switch(COMPARISON, *(a, b)[::sign])
        return self.lock(switch, lambda side, *more: result(sign * side, *more), *more)

    def lock(self, switch: Node, result: Callable[..., Array], *more: Node) -> list[Node]:
        aval = self.equation.outvars[0].aval
        shape, dtype = getattr(aval, "shape", ()), getattr(aval, "dtype", None)

        # The result is added as one node, lest its own comparisons be taken for switches.
        def locked(*operands: Array) -> Array:
            return jnp.broadcast_to(result(*operands), shape).astype(dtype)

        traits = functools.reduce(Trait.__or__, (node.traits for node in more), switch.traits)
        held = self.graph.node("held", locked, (switch, *more), aval, traits)
        node = self.graph.keep(self.equation, self.inputs)[0]
        node.switch, node.locked, node.traits = switch, held, held.traits
        return [node]

    def natural(self, *operands: Array) -> Array:
        primitive = self.equation.primitive
        return primitive.bind(*operands, **primitive.get_bind_params(self.equation.params))


def _comparison(operation: _Operation) -> list[Node] | None:
    a, b = operation.inputs
    if a is b:  # A test for NaN.
        return None
    relation = (ORDERINGS | EQUALITIES)[operation.name]
    (node,) = operation.compare(a, b, lambda side: relation(side, jnp.zeros_like(side)))
    if operation.name in EQUALITIES:  # It may not be held, and then a slope at one time misleads.
        node.traits |= Trait.CURVED
    return [node]


def _sign(operation: _Operation) -> list[Node]:
    return operation.compare(operation.inputs[0], operation.zero, jnp.sign)


def _sign_bit(operation: _Operation) -> list[Node]:
    return operation.compare(operation.inputs[0], operation.zero, lambda side: side < 0)


def _absolute(operation: _Operation) -> list[Node]:
    (x,) = operation.inputs
    return operation.compare(x, operation.zero, lambda side, x: jnp.where(side < 0, -x, x), x)


def _extreme(operation: _Operation) -> list[Node]:
    sign = 1 if operation.name == "max" else -1

    def chosen(side: Array, a: Array, b: Array) -> Array:
        return jnp.where(jnp.isnan(side), jnp.nan, jnp.where(sign * side < 0, b, a))

    a, b = operation.inputs
    return operation.compare(a, b, chosen, a, b)


def _clamp(operation: _Operation) -> list[Node]:
    return [operation.graph.call(lambda a, x, b: lax.min(lax.max(x, a), b), *operation.inputs)]


def _quotient(operation: _Operation) -> list[Node] | None:
    """v / |v| and k v / |v| are signs."""
    a, b = operation.inputs
    if a.name == "abs" and a.inputs[0] is b:
        a, b = b, a
    if b.name != "abs":
        return None
    (v,) = b.inputs
    if a is v:
        return [operation.graph.call(jnp.sign, v)]
    if a.name == "mul" and v in a.inputs:
        return [operation.graph.call(lambda k, v: k * jnp.sign(v), a.inputs[a.inputs[0] is v], v)]
    return None


def _angle(operation: _Operation) -> list[Node]:
    """`atan2` jumps by 2π on the negative axis. Held on one side, it goes on smoothly."""

    def continued(side: Array, y: Array, x: Array) -> Array:
        passed = (x < 0) & (side != 0) & ((side < 0) != jnp.signbit(y))
        return jnp.arctan2(y, x) + jnp.where(passed, 4 * np.pi * side, 0)

    y, x = operation.inputs
    (node,) = operation.compare(y, operation.zero, continued, y, x)
    node.traits |= Trait.CURVED
    return [node]


def _sawtooth(operation: _Operation) -> list[Node] | None:
    """arctan(tan(x)) falls by π at each pole."""
    (tangent,) = operation.inputs
    if tangent.name != "tan":
        return None
    return [operation.graph.call(lambda x: x - np.pi * jnp.round(x / np.pi), *tangent.inputs)]


def _whole_part(operation: _Operation) -> list[Node] | None:
    if not may_jump(operation.equation) or operation.equation.params.get("new_dtype") == np.bool_:
        return None
    return operation.lock(operation.switch(INTEGERS, *operation.inputs), operation.natural)


def _nearest_integer(operation: _Operation) -> list[Node]:
    switch = operation.switch(INTEGERS, operation.graph.call(lambda x: x + 0.5, *operation.inputs))
    return operation.lock(switch, lambda side: operation.natural(side - 0.5))


def _floor_division(operation: _Operation) -> list[Node]:
    ratio = operation.graph.call(jnp.true_divide, *operation.inputs)
    return operation.lock(operation.switch(INTEGERS, ratio), jnp.floor)


def _remainder(operation: _Operation) -> list[Node]:
    whole = jnp.trunc if operation.name == "rem" else jnp.floor

    def remainder(side: Array, x: Array, divisor: Array) -> Array:
        return jnp.where(whole(side) == 0, x, x - divisor * whole(side))  # The divisor may be inf.

    ratio = operation.graph.call(jnp.true_divide, *operation.inputs)
    return operation.lock(operation.switch(INTEGERS, ratio), remainder, *operation.inputs)


def _table_row(operation: _Operation) -> list[Node] | None:
    if len(operation.inputs) != 2:
        return None
    table, number = operation.inputs
    with jax.ensure_compile_time_eval():  # The trace does not say whether ties count as passed.
        zeros = [np.zeros(node.shape, node.dtype) for node in operation.inputs]
        counts_ties = np.any(jaxpr_as_fun(operation.equation.params["jaxpr"])(*zeros)[0])
    switch = operation.switch(SORTED_TABLE, number, table)
    return operation.lock(
        switch, lambda side: jnp.floor(side) + 1 if counts_ties else jnp.ceil(side)
    )


def _interpolation(operation: _Operation) -> list[Node] | None:
    """Without `left` or `right` it is continuous, so a state may pass its rows unwatched."""
    if len(operation.inputs) == 3 and Trait.STATE in operation.inputs[0].traits:
        inner = operation.equation.params["jaxpr"].jaxpr
        if not any(each.params.get("name") == "remainder" for each in inner.eqns):
            return operation.graph.keep(operation.equation, operation.inputs)
    return None


def _position_of_extreme(operation: _Operation) -> list[Node]:
    """As a tournament, whose matches are comparisons. The first of equals wins, as in JAX."""
    (axis,), dtype = operation.equation.params["axes"], operation.equation.params["index_dtype"]
    beats = jnp.greater if operation.name == "argmax" else jnp.less

    def tournament(values: Array) -> Array:
        values = jnp.moveaxis(values, axis, 0)
        rows = lax.broadcasted_iota(dtype, values.shape, 0)
        while (even := len(values) // 2 * 2) > 0:
            second = beats(values[1:even:2], values[:even:2])
            values, rows = (
                jnp.concatenate([jnp.where(second, x[1:even:2], x[:even:2]), x[even:]])
                for x in (values, rows)
            )
        return rows[0]

    return [operation.graph.call(tournament, *operation.inputs)]


def _branches(graph: Graph, equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
    """A `cond` as a choice among all its branches, unless running one in vain could do harm."""
    names = (each.primitive.name for each in equations_under(equation))
    if equation.effects or any("callback" in name or name == "while" for name in names):
        return None
    branches = [graph.inline(branch, inputs[1:]) for branch in equation.params["branches"]]
    return [graph.call(lax.select_n, inputs[0], *cases) for cases in zip(*branches)]


def _unrolled(graph: Graph, equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
    body, length = equation.params["jaxpr"], equation.params["length"]
    timed = any(Trait.TIME in node.traits for node in inputs)
    size = length * sum(1 for _ in equations_under(equation))
    if not 0 < size <= _MOST_UNROLLED or not _holds_jumps(equation, kinks=timed):
        return None
    # What is scanned over, or stacked, has one more axis outside the body than inside.
    whole = sum(len(node.shape) == aval.ndim for node, aval in zip(inputs, body.in_avals))
    carried = sum(a.aval.shape == b.shape for a, b in zip(equation.outvars, body.out_avals))  # pyright: ignore[reportAttributeAccessIssue]
    constants, carry, stacked = inputs[: whole - carried], inputs[whole - carried : whole], {}
    for row in range(length)[:: -1 if equation.params["reverse"] else 1]:
        rows = [graph.call(lambda x, row=row: x[row], node) for node in inputs[whole:]]
        results = graph.inline(body, [*constants, *carry, *rows])
        carry, stacked[row] = results[:carried], results[carried:]
    columns = zip(*(stacked[row] for row in range(length)))
    return [*carry, *(graph.call(lambda *rows: jnp.stack(rows), *column) for column in columns)]


def _custom_rule(graph: Graph, equation: JaxprEqn, inputs: list[Node]) -> list[Node] | None:
    """A function of the state keeps its own derivative. One of time alone may hide a pulse."""
    if any(Trait.STATE in node.traits for node in inputs) or not _holds_jumps(equation, kinks=True):
        return None
    if any(each.primitive.name == "while" for each in equations_under(equation)):
        return None
    return graph.inline(equation.params["call_jaxpr"], inputs)


def _holds_jumps(equation: JaxprEqn, kinks: bool) -> bool:
    return any(may_jump(each, kinks) for each in equations_under(equation))


def _is_float(aval: object, kind: type = jnp.floating) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", int), kind)


_STRUCTURES = {"cond": _branches, "scan": _unrolled, "custom_jvp_call": _custom_rule}
_OPERATIONS: dict[str, Callable[[_Operation], list[Node] | None]] = {
    **dict.fromkeys((*ORDERINGS, *EQUALITIES), _comparison),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), _whole_part),
    **dict.fromkeys(("max", "min"), _extreme),
    **dict.fromkeys(("argmax", "argmin"), _position_of_extreme),
    **dict.fromkeys(("rem", "jnp.remainder"), _remainder),
    "sign": _sign,
    "abs": _absolute,
    "clamp": _clamp,
    "div": _quotient,
    "atan": _sawtooth,
    "atan2": _angle,
    "round": _nearest_integer,
    "jnp.signbit": _sign_bit,
    "jnp.floor_divide": _floor_division,
    "jnp.searchsorted": _table_row,
    "jnp._interp": _interpolation,
}
