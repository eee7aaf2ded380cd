"""Proves that a comparison is a mere guard or kink, as in `where(x > 0, sqrt(x), 0)`.

The two operands are taken to be equal, and the graph is simplified once for each side. If both
sides give the same expressions, the result is continuous there, and the solver need not watch it.
The proof may fail where the claim is true. That costs time, but never accuracy.
"""

import heapq
import math
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np

from ..graph import Node
from .detection import EQUALITIES, KINKS, ORDERINGS

_DEPTH = 12
"""How far back an expression is simplified. Guards are short, and models may be very long."""
# fmt: off
_NUMERIC = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "pow": np.power,
    "neg": np.negative, "abs": np.abs, "max": np.maximum, "min": np.minimum, "square": np.square,
    "sqrt": np.sqrt, "cbrt": np.cbrt, "exp": np.exp, "expm1": np.expm1, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tanh": np.tanh, "rsqrt": lambda x: 1 / np.sqrt(x),
    "not": np.logical_not, "and": np.logical_and, "or": np.logical_or,
}
# fmt: on
_ELEMENTWISE = {*_NUMERIC, "log", "integer_pow", "select_n", "convert_element_type"}
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "copy")
_TRUE_ABOVE = ("gt", "ge", "ne")

Simplified = Hashable
"""A float, a node that is left as it is, or the number of a simplified operation."""


def is_continuous(
    switch: Node, readers: Mapping[Node, Sequence[Node]], outputs: Collection[Node]
) -> bool:
    """Whether every output is the same on both sides of a comparison, where its operands meet."""
    simplifier, differing = _Simplifier(switch), {}
    waiting = [(node.index, node) for node in readers[switch]]
    heapq.heapify(waiting)
    seen = set(readers[switch])
    while waiting:
        _, node = heapq.heappop(waiting)
        sides = simplifier.sides(node, differing)
        if sides is None or (sides[0] != sides[1] and node in outputs):
            return False
        if sides[0] != sides[1]:
            differing[node] = sides
            for reader in set(readers.get(node, ())) - seen:
                seen.add(reader)
                heapq.heappush(waiting, (reader.index, reader))
    return True


class _Simplifier:
    def __init__(self, switch: Node):
        self._switch = switch
        self._numbers: dict[Hashable, Hashable] = {}
        self._known: dict[Node, Simplified] = {}
        replaced, kept = switch.inputs
        self._known[replaced] = self._simplified(kept, _DEPTH)

    def sides(
        self, node: Node, differing: Mapping[Node, tuple[Simplified, Simplified]]
    ) -> tuple[Simplified, Simplified] | None:
        """A node just below and just above the threshold; `None` if entries get mixed up."""
        if node.switch is self._switch and node.name not in KINKS:
            return self._outcomes(node)
        if not _keeps_entries(node):
            return None
        pairs = [differing.get(n) or (self._simplified(n, _DEPTH),) * 2 for n in node.inputs]
        below, above = (self._applied(node, operands) for operands in zip(*pairs))
        return below, above

    def _outcomes(self, node: Node) -> tuple[Simplified, Simplified] | None:
        if node.name in EQUALITIES:
            return float(node.name == "ne"), float(node.name == "ne")
        if node.name not in (*ORDERINGS, "sign"):
            return None
        first = node.inputs[0]
        is_difference = first.name == "sub" and first not in self._switch.inputs
        in_order = (first.inputs[0] if is_difference else first) is self._switch.inputs[0]
        low = -1.0 if node.name == "sign" else 0.0
        rises = in_order == (node.name in (*_TRUE_ABOVE, "sign"))
        return (low, 1.0) if rises else (1.0, low)

    def _simplified(self, node: Node, depth: int) -> Simplified:
        if node.number is not None:
            return node.number
        if node not in self._known:
            if not depth or not _keeps_entries(node):
                return node
            operands = [self._simplified(each, depth - 1) for each in node.inputs]
            self._known[node] = self._applied(node, operands)
        return self._known[node]

    def _applied(self, node: Node, operands: Sequence[Simplified]) -> Simplified:
        name, first, last = node.name, operands[0], operands[-1]
        if name == "integer_pow" and node.equation is not None:
            name, last = "pow", float(node.equation.params["y"])
            operands = [first, last]
        if name in _RESHAPES or name == "convert_element_type":
            return first
        if name == "select_n" and isinstance(first, float):
            return operands[1 + int(first)]
        if name in _NUMERIC and all(isinstance(operand, float) for operand in operands):
            with np.errstate(all="ignore"):
                return float(_NUMERIC[name](*operands))
        if name == "select_n" and len(set(operands[1:])) == 1:
            return last
        simple = _identity(name, first, last)
        if simple is not None:
            return simple
        key = (name, *(sorted(operands, key=hash) if name in ("add", "mul") else operands))
        return self._numbers.setdefault(key, ("operation", len(self._numbers)))


def _identity(name: str, a: Simplified, b: Simplified) -> Simplified | None:
    """The result where one operand decides it. What is not a number is taken to be finite."""
    if name == "select_n":
        return None
    if name == "div" and b == math.inf:
        return 0.0
    if any(isinstance(x, float) and not math.isfinite(x) for x in (a, b)):
        stays_infinite = name in ("add", "mul", "pow") and math.inf in (a, b) and 0 not in (a, b)
        return math.inf if stays_infinite else float("nan")  # No two of these are equal.
    if name == "div" and b == 0:
        return math.inf
    if (name in ("mul", "and") and 0 in (a, b)) or (name in ("div", "pow") and a == 0):
        return 0.0
    if a == b and name in ("sub", "div", "max", "min"):
        return {"sub": 0.0, "div": 1.0}.get(name, a)
    neutral = {"add": 0, "sub": 0, "or": 0, "mul": 1, "div": 1, "and": 1}.get(name)
    if b == neutral:
        return a
    return b if a == neutral and name not in ("sub", "div") else None


def _keeps_entries(node: Node) -> bool:
    """Whether each entry of the result is computed from the matching entries of the inputs alone."""
    if node.name in _RESHAPES:
        source = node.inputs[0]
        return source.shape == node.shape or math.prod(source.shape) == 1
    if node.name == "convert_element_type":
        return node.is_float or not node.inputs[0].is_float
    return node.name in _ELEMENTWISE
