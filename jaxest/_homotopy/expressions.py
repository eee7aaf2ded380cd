"""Scalar expressions in the unknowns. Constants hold a number for each lane, and fold at once."""

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from .functions import AnalyticFunction, Exp, Log, Power
from .lanes import common_choice, in_lanes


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


class Expression:
    """One operation. `datum` is a constant's array, an unknown's index, a power or a function.

    `order` is its position in the graph, `unknowns` are those that it depends on, and `depth` is
    the number of unobserved steps of the map that it goes through.
    """

    __slots__ = ("args", "datum", "depth", "graph", "op", "order", "transcendental", "unknowns")

    def __init__(
        self, graph: "ExpressionGraph", op: Op, args: tuple["Expression", ...], datum: Any
    ):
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

    @property
    def is_exponential(self) -> bool:
        return self.op is Op.CALL and self.datum == Exp()

    def __add__(self, other: "Expression | float") -> "Expression":
        a, b = self._constant_first(other)
        if b.is_constant:
            return self.graph.constant(a.datum + b.datum)
        if a.is_constant and not a.datum.any():
            return b
        return self.graph.node(Op.ADD, (a, b))

    def __mul__(self, other: "Expression | float") -> "Expression":
        a, b = self._constant_first(other)
        if b.is_constant:  # A branch that is not taken has weight zero, and may hold NaN.
            vanishes = (a.datum == 0) | (b.datum == 0)
            return self.graph.constant(np.where(vanishes, 0, a.datum * b.datum))
        if a.is_constant:
            if common_choice(a.datum == 0):
                return a
            if np.all(a.datum == 1):
                return b
            if b.op is Op.MULTIPLY and b.args[0].is_constant:
                return (a * b.args[0]) * b.args[1]
        return self.graph.node(Op.MULTIPLY, (a, b))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return self * -1

    def __sub__(self, other: "Expression | float") -> "Expression":
        return self + -other

    def __rsub__(self, other: "Expression | float") -> "Expression":
        return -self + other

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return self * self.graph.of(other).reciprocal()

    def __pow__(self, exponent: "Expression | float") -> "Expression":
        exponent = self.graph.of(exponent)
        if not exponent.is_constant:
            if self.is_constant and common_choice(self.datum == 0):
                return self
            if self._has_positive_factor():
                return self.args[0] ** exponent * self.args[1] ** exponent
            return (exponent * self.call(Log())).call(Exp())
        if self.is_constant:
            return self.graph.constant(self.datum**exponent.datum)
        # NaN differs from itself, so lanes that hold it could never make a common choice.
        power = float(common_choice(np.nan_to_num(exponent.datum, nan=np.inf)))
        if not power.is_integer():
            return self.call(Power(power))
        if power < 0:
            return self.reciprocal() ** -power
        if power < 2:
            return self if power else self.graph.constant(1)
        return self.graph.node(Op.POWER, (self,), int(power))

    def reciprocal(self) -> "Expression":
        """Taken factor by factor, so that quotients can share denominators."""
        if self.is_constant:
            return self.graph.constant(1 / self.datum)
        if self.op is Op.MULTIPLY:
            return self.args[0].reciprocal() * self.args[1].reciprocal()
        if self.op is Op.POWER:
            return self.args[0].reciprocal() ** self.datum
        if self.is_exponential:
            return (-self.args[0]).call(Exp())
        return self.graph.node(Op.RECIPROCAL, (self,))

    def call(self, function: AnalyticFunction) -> "Expression":
        if self.is_constant:
            return self.graph.constant(function(self.datum))
        if function == Log() and self.is_exponential:
            return self.args[0]
        if function == Log() and self._has_positive_factor():
            return self.args[0].call(function) + self.args[1].call(function)
        return self.graph.node(Op.CALL, (self,), function)

    def as_state(self) -> "Expression":
        return self if self.is_constant else self.graph.node(Op.STATE, (self,))

    def _has_positive_factor(self) -> bool:
        """Taking the data out of a function lets the equations of all steps share its node."""
        scaled = self.op is Op.MULTIPLY and self.args[0].is_constant
        return scaled and bool(common_choice(self.args[0].datum > 0))

    def _constant_first(self, other: "Expression | float") -> tuple["Expression", "Expression"]:
        other = self.graph.of(other)
        return (other, self) if other.is_constant else (self, other)


class ExpressionGraph:
    """Makes nodes, and makes equal ones only once."""

    def __init__(self) -> None:
        self.nodes: dict[tuple, Expression] = {}

    def node(self, op: Op, args: tuple[Expression, ...], datum: Any = None) -> Expression:
        key = (op, args, datum.tobytes() if op is Op.CONSTANT else datum)
        if key not in self.nodes:
            self.nodes[key] = Expression(self, op, args, datum)
        return self.nodes[key]

    def constant(self, values: float | np.ndarray) -> Expression:
        """One number for all lanes, or one for each."""
        return self.node(Op.CONSTANT, (), np.asarray(values, dtype=float).reshape(-1))

    def unknown(self, index: int) -> Expression:
        return self.node(Op.UNKNOWN, (), index)

    def of(self, value: Expression | float) -> Expression:
        return value if isinstance(value, Expression) else self.constant(value)

    def copy(
        self, outputs: Sequence[Expression], lanes: np.ndarray, unknowns: Mapping[int, Expression]
    ) -> list[Expression]:
        """Expressions of another graph, for some of its lanes, with their unknowns replaced."""
        copies = evaluate(
            in_order(outputs),
            lanes,
            constant=self.constant,
            unknown=unknowns.__getitem__,
            call=lambda node, argument: argument.call(node.datum),
            state=lambda node, argument: argument.as_state(),
        )
        return [copies[node] for node in outputs]


class _Arithmetic(Protocol):
    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, other: Self, /) -> Self: ...
    def __pow__(self, power: int, /) -> Self: ...


_Value = TypeVar("_Value", bound=_Arithmetic)


def evaluate(
    nodes: Sequence[Expression],
    lanes: np.ndarray,
    *,
    constant: Callable[[np.ndarray], _Value],
    unknown: Callable[[int], _Value],
    call: Callable[[Expression, _Value], _Value],
    state: Callable[[Expression, _Value], _Value],
) -> dict[Expression, _Value]:
    """The value of each of the ordered `nodes`: a number, an interval, a quotient or a new node.

    The values do their own arithmetic, and the four functions give the other operations.
    """
    values: dict[Expression, _Value] = {}
    for node in nodes:
        args = [values[arg] for arg in node.args]
        match node.op:
            case Op.CONSTANT:
                value = constant(in_lanes(node.datum, lanes))
            case Op.UNKNOWN:
                value = unknown(node.datum)
            case Op.STATE:
                value = state(node, args[0])
            case Op.ADD:
                value = args[0] + args[1]
            case Op.MULTIPLY:
                value = args[0] * args[1]
            case Op.POWER:
                value = args[0] ** node.datum
            case Op.RECIPROCAL:
                value = args[0] ** -1
            case Op.CALL:
                value = call(node, args[0])
        values[node] = value
    return values


class _Vertex(Protocol):
    order: int

    @property
    def args(self) -> tuple[Self, ...]: ...


_AnyVertex = TypeVar("_AnyVertex", bound=_Vertex)


def in_order(outputs: Iterable[_AnyVertex]) -> list[_AnyVertex]:
    """All the nodes or terms that `outputs` depend on, arguments before their uses."""
    seen = set(outputs)
    pending = list(seen)
    while pending:
        fresh = set(pending.pop().args) - seen
        seen |= fresh
        pending += fresh
    return sorted(seen, key=lambda node: node.order)
