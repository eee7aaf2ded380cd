"""Scalar expressions in the unknowns. Constants hold a number for each lane, and fold at once."""

import enum
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .functions import Exp, Function, Log, Power
from .lanes import agreed


class Op(enum.Enum):
    CONSTANT = enum.auto()
    UNKNOWN = enum.auto()
    STATE = enum.auto()
    """Its argument, marked as a state of the map, which may become an unknown of its own."""
    ADD = enum.auto()
    MULTIPLY = enum.auto()
    POWER = enum.auto()
    RECIPROCAL = enum.auto()
    CALL = enum.auto()


class Node:
    """One operation. `datum` is a constant's array, an unknown's index, a power or a function."""

    __slots__ = ("args", "datum", "depth", "graph", "op", "order", "transcendental", "unknowns")

    def __init__(self, graph: "Graph", op: Op, args: tuple["Node", ...], datum: Any):
        self.graph, self.op, self.args, self.datum = graph, op, args, datum
        self.order = len(graph.nodes)
        self.unknowns: frozenset[int] = frozenset(
            [datum] if op is Op.UNKNOWN else frozenset().union(*(a.unknowns for a in args))
        )
        self.transcendental: bool = op is Op.CALL or any(a.transcendental for a in args)
        self.depth: int = max((a.depth for a in args), default=0) + (op is Op.STATE)

    @property
    def is_constant(self) -> bool:
        return self.op is Op.CONSTANT

    def __add__(self, other: Any) -> "Node":
        a, b = self._constant_first(other)
        if b.is_constant:
            return self.graph.constant(a.datum + b.datum)
        if a.is_constant and not a.datum.any():
            return b
        return self.graph.node(Op.ADD, (a, b))

    def __mul__(self, other: Any) -> "Node":
        a, b = self._constant_first(other)
        if b.is_constant:  # A branch that is not taken has weight zero, and may hold NaN.
            vanishes = (a.datum == 0) | (b.datum == 0)
            return self.graph.constant(np.where(vanishes, 0, a.datum * b.datum))
        if a.is_constant:
            if agreed(a.datum == 0):
                return a
            if np.all(a.datum == 1):
                return b
            if b.op is Op.MULTIPLY and b.args[0].is_constant:
                return (a * b.args[0]) * b.args[1]
        return self.graph.node(Op.MULTIPLY, (a, b))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Node":
        return self * -1

    def __sub__(self, other: Any) -> "Node":
        return self + -other

    def __rsub__(self, other: Any) -> "Node":
        return -self + other

    def __truediv__(self, other: Any) -> "Node":
        return self * self.graph.of(other).reciprocal()

    def __pow__(self, exponent: Any) -> "Node":
        exponent = self.graph.of(exponent)
        if not exponent.is_constant:
            if self.is_constant and agreed(self.datum == 0):
                return self
            if self._has_positive_factor():
                return self.args[0] ** exponent * self.args[1] ** exponent
            return (exponent * self.call(Log())).call(Exp())
        if self.is_constant:
            return self.graph.constant(self.datum**exponent.datum)
        power = float(agreed(np.nan_to_num(exponent.datum, nan=np.inf)))
        if not power.is_integer():
            return self.call(Power(power))
        if power < 0:
            return self.reciprocal() ** -power
        if power < 2:
            return self if power else self.graph.constant(1)
        return self.graph.node(Op.POWER, (self,), int(power))

    def reciprocal(self) -> "Node":
        """Taken factor by factor, so that quotients can share denominators."""
        if self.is_constant:
            return self.graph.constant(1 / self.datum)
        if self.op is Op.MULTIPLY:
            return self.args[0].reciprocal() * self.args[1].reciprocal()
        if self.op is Op.POWER:
            return self.args[0].reciprocal() ** self.datum
        if self.op is Op.CALL and self.datum == Exp():
            return (-self.args[0]).call(Exp())
        return self.graph.node(Op.RECIPROCAL, (self,))

    def call(self, function: Function) -> "Node":
        if self.is_constant:
            return self.graph.constant(function(self.datum))
        if function == Log() and self.op is Op.CALL and self.datum == Exp():
            return self.args[0]
        if function == Log() and self._has_positive_factor():
            return self.args[0].call(function) + self.args[1].call(function)
        return self.graph.node(Op.CALL, (self,), function)

    def as_state(self) -> "Node":
        return self if self.is_constant else self.graph.node(Op.STATE, (self,))

    def _has_positive_factor(self) -> bool:
        """Taking the data out of a function lets the equations of all steps share its node."""
        scaled = self.op is Op.MULTIPLY and self.args[0].is_constant
        return scaled and bool(agreed(self.args[0].datum > 0))

    def _constant_first(self, other: Any) -> tuple["Node", "Node"]:
        other = self.graph.of(other)
        return (other, self) if other.is_constant else (self, other)


class Graph:
    """Makes nodes, and makes equal ones only once."""

    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}

    def node(self, op: Op, args: tuple[Node, ...], datum: Any = None) -> Node:
        key = (op, args, datum.tobytes() if op is Op.CONSTANT else datum)
        if key not in self.nodes:
            self.nodes[key] = Node(self, op, args, datum)
        return self.nodes[key]

    def constant(self, values: Any) -> Node:
        """One number for all lanes, or one for each."""
        return self.node(Op.CONSTANT, (), np.asarray(values, dtype=float).reshape(-1))

    def unknown(self, index: int) -> Node:
        return self.node(Op.UNKNOWN, (), index)

    def of(self, value: Any) -> Node:
        return value if isinstance(value, Node) else self.constant(value)

    def copy(
        self, outputs: Sequence[Node], lanes: np.ndarray, unknowns: Mapping[int, Node]
    ) -> list[Node]:
        """Expressions of another graph, for some of its lanes, with their unknowns replaced."""
        copies: dict[Node, Node] = {}
        for node in in_order(outputs):
            args = [copies[arg] for arg in node.args]
            match node.op:
                case Op.CONSTANT:
                    copy = self.constant(in_lanes(node.datum, lanes))
                case Op.UNKNOWN:
                    copy = unknowns[node.datum]
                case Op.STATE:
                    copy = args[0].as_state()
                case Op.ADD:
                    copy = args[0] + args[1]
                case Op.MULTIPLY:
                    copy = args[0] * args[1]
                case Op.POWER:
                    copy = args[0] ** node.datum
                case Op.RECIPROCAL:
                    copy = args[0].reciprocal()
                case Op.CALL:
                    copy = args[0].call(node.datum)
            copies[node] = copy
        return [copies[node] for node in outputs]


def in_order(outputs: Iterable[Any]) -> list[Any]:
    """Everything that `outputs` depend on, arguments before their uses."""
    seen = set(outputs)
    pending = list(seen)
    while pending:
        fresh = set(pending.pop().args) - seen
        seen |= fresh
        pending += fresh
    return sorted(seen, key=lambda node: node.order)


def in_lanes(values: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[lanes]
