"""Which states each slope depends on, read from the traced vector field.

Each entry of each array gets the set of states that it depends on, held as the bits of a Python
integer. An operation that has no rule here makes all its results depend on all its operands.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import PyTree

from .._linalg.sparse_product import PRODUCT
from .graph import Graph, Node, Trait, ancestors, evaluate

# fmt: off
_ELEMENTWISE = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "asin", "asinh", "atan", "atan2", "atanh", "cbrt",
    "ceil", "clamp", "convert_element_type", "copy", "cos", "cosh", "digamma", "div", "erf",
    "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "integer_pow", "lgamma", "log", "log1p",
    "logistic", "max", "min", "mul", "neg", "pow", "rem", "round", "rsqrt", "select_n", "sign", "sin",
    "sinh", "sqrt", "square", "sub", "tan", "tanh",
})
_REARRANGEMENTS = frozenset({
    "broadcast_in_dim", "concatenate", "dynamic_slice", "dynamic_update_slice", "gather", "pad",
    "reshape", "rev", "scatter", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack",
})
# fmt: on
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")
_LINEAR = ("dot_general", "conv_general_dilated", "cumsum", "scatter-add", "scatter-sub")
"""Linear in each operand. Multiplying out their matrices shows which entries are zero."""
_LARGEST_MATRIX = 30_000_000

Sets = np.ndarray
"""An array of Python integers."""


def jacobian_entries(traced: ClosedJaxpr) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns at which the Jacobian of the first output by the state may be nonzero."""
    graph = Graph(traced, [_without_custom_rules])
    state, slope = graph.inputs[1], graph.outputs[0]
    sets: dict[Node, PyTree] = {state: np.array([1 << i for i in range(state.shape[0])], object)}
    unknown = set(graph.inputs)
    with jax.ensure_compile_time_eval():
        for node in ancestors([slope]):
            if not unknown.isdisjoint(node.inputs):
                unknown.add(node)
            if Trait.STATE in node.traits and node is not state:
                sets[node] = _Dependence(node, sets, unknown).result()
    members = [_members(bits) for bits in sets.get(slope, _empty(slope.shape))]
    return np.repeat(np.arange(len(members)), list(map(len, members))), np.concatenate(members)


class _Dependence:
    def __init__(self, node: Node, sets: dict[Node, PyTree], unknown: set[Node]):
        """The `unknown` nodes depend on some input. The others can be evaluated."""
        self.node, self.unknown = node, unknown
        self.operands = [sets[x] if x in sets else _empty(x.shape) for x in node.inputs]

    def result(self) -> PyTree:
        node, operands, name = self.node, self.operands, self.node.name
        if name == "output":
            return node.compute(*operands)
        assert node.equation is not None
        parameters = node.equation.params
        if name in _ELEMENTWISE:
            return _sets(functools.reduce(operator.or_, operands), node.shape)
        if name in _REDUCTIONS:
            return _sets(_union(operands[0], tuple(parameters["axes"])), node.shape)
        if name == PRODUCT.name:
            matrix = parameters["matrix"]
            return _spread(operands[0], matrix.rows, matrix.columns, node.shape)
        has_known_indices = all(x.is_float or x not in self.unknown for x in node.inputs)
        if name in _REARRANGEMENTS and has_known_indices:
            return self._rearranged()
        largest = math.prod(node.shape) * max(operand.size for operand in operands)
        if name in _LINEAR and has_known_indices and largest <= _LARGEST_MATRIX:
            return self._multiplied_out()
        every = functools.reduce(operator.or_, (_union(operand, None) for operand in operands))
        results = [_sets(every, getattr(x.aval, "shape", ())) for x in node.equation.outvars]
        return results if node.equation.primitive.multiple_results else results[0]

    def _rearranged(self) -> PyTree:
        """Apply the operation to the numbers of the entries, and so see where each one goes."""
        node, operands = self.node, self.operands
        assert node.equation is not None
        parameters = node.equation.params
        # Models written state by state have thousands of these, and JAX would compile each.
        if node.name == "slice":
            limits = (parameters[key] for key in ("start_indices", "limit_indices"))
            steps = parameters["strides"] or [1] * len(node.shape)
            return _sets(operands[0][tuple(map(slice, *limits, steps))], node.shape)
        if len(operands) == 1 and operands[0].size == 1 and node.name not in ("split", "unstack"):
            return _sets(operands[0].item(), node.shape)
        if node.name == "concatenate":
            return np.concatenate(operands, parameters["dimension"])
        starts = np.cumsum([1, *(operand.size for operand in operands)])
        numbered = [
            np.arange(start, stop, dtype=float).reshape(x.shape) if x.is_float else _value(x)
            for x, start, stop in zip(node.inputs, starts, starts[1:])
        ]
        entries = np.concatenate([_empty((1,)), *(operand.ravel() for operand in operands)])
        return jax.tree.map(
            lambda x: _sets(entries[np.nan_to_num(x).astype(int)], x.shape),
            jax.device_get(node.compute(*numbered)),
        )

    def _multiplied_out(self) -> Sets:
        node, found = self.node, _empty(self.node.shape)
        # Magnitudes cannot cancel, and a factor that is not known may be nonzero anywhere.
        point = [
            np.ones(x.shape) if x in self.unknown else abs(_value(x)) if x.is_float else _value(x)
            for x in node.inputs
        ]
        for position, operand in enumerate(self.operands):
            if Trait.STATE in node.inputs[position].traits:
                matrix = jax.jacfwd(node.compute, position)(*point)
                rows, columns = np.nonzero(np.asarray(matrix).reshape(found.size, operand.size))
                found |= _spread(operand.ravel(), rows, columns, (found.size,)).reshape(node.shape)
        return found


def _without_custom_rules(
    graph: Graph, equation: JaxprEqn, inputs: list[Node]
) -> list[Node] | None:
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return None
    return graph.inline(equation.params["call_jaxpr"], inputs)


def _value(node: Node) -> np.ndarray:
    return np.asarray(evaluate([node], {})[0])


def _spread(operand: Sets, rows: np.ndarray, columns: np.ndarray, shape: Sequence[int]) -> Sets:
    found = _empty(shape)
    np.bitwise_or.at(found, rows, operand[columns])
    return found


def _sets(sets: Sets | int, shape: Sequence[int]) -> Sets:
    return np.broadcast_to(np.asarray(sets, object), shape)


def _empty(shape: Sequence[int]) -> Sets:
    return np.zeros(shape, object)


_union: Callable[[Sets, tuple[int, ...] | None], Sets] = functools.partial(
    np.bitwise_or.reduce, initial=0
)


def _members(bits: int) -> np.ndarray:
    packed = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))
