"""Values and derivatives of expressions, at points or over boxes.

This is NumPy, not JAX: it runs a few times for each system, so compiling would cost more than it
saves, and XLA's rewrites would not keep the outward rounding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .expressions import Node, Op, in_lanes, in_order
from .intervals import EPS, Interval


class Program:
    """Expressions in `count` unknowns. Each row of an input belongs to the lane given for it.

    `slack` says, for each lane and output, how far from zero still counts as a root.
    """

    def __init__(self, outputs: Sequence[Node], count: int, slack: np.ndarray | None = None):
        self.outputs, self.count = list(outputs), count
        self.slack = np.zeros((1, len(self.outputs))) if slack is None else slack
        self.nodes: list[Node] = in_order(outputs)
        self.calls = [node for node in self.nodes if node.op is Op.CALL]

    @property
    def inside_calls(self) -> np.ndarray:
        """Which unknowns appear in the argument of an analytic function."""
        inside = frozenset().union(*(call.unknowns for call in self.calls))
        return np.array([index in inside for index in range(self.count)])

    def zero(self, lanes: np.ndarray) -> Interval:
        """What counts as zero, as rows by outputs."""
        slack = np.broadcast_to(in_lanes(self.slack, lanes), (len(lanes), len(self.outputs)))
        return Interval(-slack, slack)

    def values(self, x: Any, lanes: np.ndarray) -> dict[Node, Any]:
        """The value of every node. `x` is an array or an interval, of rows by unknowns."""
        values: dict[Node, Any] = {}
        for node in self.nodes:
            args = [values[arg] for arg in node.args]
            match node.op:
                case Op.CONSTANT:
                    value = in_lanes(node.datum, lanes)
                case Op.UNKNOWN:
                    value = x[:, node.datum]
                case Op.STATE:
                    value = args[0]
                case Op.ADD:
                    value = args[0] + args[1]
                case Op.MULTIPLY:
                    value = args[0] * args[1]
                case Op.POWER:
                    value = args[0] ** node.datum
                case Op.RECIPROCAL:
                    value = args[0] ** -1
                case Op.CALL:
                    value = node.datum(args[0])
            values[node] = value
        return values

    def residuals(self, x: Any, lanes: np.ndarray) -> Any:
        """The outputs, as rows by outputs."""
        values = self.values(x, lanes)
        return _gather([values[node] for node in self.outputs], (len(lanes),), x)

    def rounding(self, x: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """A bound on the error of `residuals`. Large terms that cancel make it exceed that of the data."""
        return np.nan_to_num(self.residuals(Interval.of(x), lanes).width, posinf=0)

    def linearise(self, x: Any, lanes: np.ndarray) -> tuple[Any, Any]:
        values = self.values(x, lanes)
        residuals = _gather([values[node] for node in self.outputs], (len(lanes),), x)
        return residuals, self.jacobian(values, x, len(lanes))

    def jacobian(self, values: dict[Node, Any], x: Any, rows: int) -> Any:
        """Rows by outputs by unknowns, by forward differentiation."""
        identity = np.eye(self.count)[:, :, None]
        if isinstance(x, Interval):
            identity = Interval.of(identity)
        slopes: dict[Node, Any] = {}
        for node in self.nodes:
            if node.op is Op.UNKNOWN:
                slopes[node] = identity[node.datum]
            elif not node.is_constant:
                terms = [
                    slopes[arg] if partial is None else slopes[arg] * partial
                    for arg, partial in zip(node.args, _partials(node, values))
                    if not arg.is_constant
                ]
                slopes[node] = terms[0] if len(terms) == 1 else _sum(*terms)
        return _gather([slopes.get(node, 0.0) for node in self.outputs], (self.count, rows), x)


def _partials(node: Node, values: dict[Node, Any]) -> tuple[Any, ...]:
    """The derivative by each argument; `None` for 1."""
    args = [values[arg] for arg in node.args]
    match node.op:
        case Op.MULTIPLY:
            return args[1], args[0]
        case Op.POWER:
            return (args[0] ** (node.datum - 1) * node.datum,)
        case Op.RECIPROCAL:
            return (-(values[node] ** 2),)
        case Op.CALL:
            return (node.datum.series(args[0], values[node], 1)[0],)
        case _:
            return None, None


def _sum(a: Any, b: Any) -> Any:
    """What is left of terms that cancel is zero, or it would count towards the rank."""
    total = a + b
    if isinstance(total, Interval):
        return total
    return np.where(abs(total) < 16 * EPS * abs(a), 0, total)


def _gather(columns: list[Any], shape: tuple[int, ...], like: Any) -> Any:
    """Stack arrays whose last axis is the rows, and bring that axis to the front."""
    if isinstance(like, Interval):
        ends = [Interval.of(column) for column in columns]
        return Interval(
            _gather([end.lower for end in ends], shape, None),
            _gather([end.upper for end in ends], shape, None),
        )
    stacked = np.empty((len(columns), *shape))
    for index, column in enumerate(columns):
        stacked[index] = column
    return np.moveaxis(stacked, -1, 0)
