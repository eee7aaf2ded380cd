"""Values and derivatives of expressions, at points or over boxes.

This is NumPy, not JAX: it runs a few times for each system, so compiling would cost more than it
saves, and XLA's rewrites would not keep the outward rounding.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .expressions import Expression, Op, evaluate, in_order
from .intervals import EPS, Interval, Operand, Real
from .lanes import in_lanes


class ExpressionSystem:
    """Expressions in `count` unknowns. Each row of an input belongs to the lane given for it.

    `slack` says, for each lane and output, how far from zero still counts as a root.
    """

    def __init__(self, outputs: Sequence[Expression], count: int, slack: np.ndarray | None = None):
        self.outputs, self.count = list(outputs), count
        self.slack = np.zeros((1, len(self.outputs))) if slack is None else slack
        self.nodes: list[Expression] = in_order(outputs)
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

    def values(self, x: Real, lanes: np.ndarray) -> dict[Expression, Real]:
        """The value of every node. `x` is rows by unknowns. A constant's value is an array."""
        values: dict[Expression, Any] = evaluate(
            self.nodes,
            lanes,
            constant=lambda numbers: numbers,
            unknown=lambda index: x[:, index],
            call=lambda node, argument: node.datum(argument),
            state=lambda node, argument: argument,
        )
        return values

    def residuals(self, x: Real, lanes: np.ndarray) -> Real:
        """The outputs, as rows by outputs."""
        values = self.values(x, lanes)
        return _gather([values[node] for node in self.outputs], (len(lanes),), x)

    def rounding(self, x: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """A bound on the error of `residuals`, which is large where large terms cancel."""
        return np.nan_to_num(self.residuals(Interval.of(x), lanes).width, posinf=0)

    def linearise(self, x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian."""
        values = self.values(x, lanes)
        residuals = _gather([values[node] for node in self.outputs], (len(lanes),), x)
        return residuals, self.jacobian(values, x, len(lanes))

    def jacobian(self, values: dict[Expression, Real], x: Real, rows: int) -> Real:
        """Rows by outputs by unknowns, by forward differentiation."""
        identity = np.eye(self.count)[:, :, None]
        slopes = {}
        for node in self.nodes:
            if node.op is Op.UNKNOWN:
                slope = identity[node.datum]
                slopes[node] = Interval.of(slope) if isinstance(x, Interval) else slope
            elif not node.is_constant:
                terms = [
                    slopes[arg] if partial is None else slopes[arg] * partial
                    for arg, partial in zip(node.args, _partials(node, values))
                    if not arg.is_constant
                ]
                slopes[node] = terms[0] if len(terms) == 1 else _sum(*terms)
        return _gather([slopes.get(node, 0.0) for node in self.outputs], (self.count, rows), x)


def _partials(node: Expression, values: dict[Expression, Real]) -> tuple[Real | None, ...]:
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


def _sum(a: Real, b: Real) -> Real:
    """What is left of terms that cancel is zero, or it would count towards the rank."""
    if isinstance(a, Interval):
        return a + b
    total = a + b
    return np.where(abs(total) < 16 * EPS * abs(a), 0, total)


def _gather(columns: Sequence[Operand], shape: tuple[int, ...], like: Real) -> Real:
    """Stack values whose last axis is the rows, and bring that axis to the front."""
    if isinstance(like, Interval):
        ends = [Interval.of(column) for column in columns]
        lower, upper = [end.lower for end in ends], [end.upper for end in ends]
        return Interval(_gather(lower, shape, like.lower), _gather(upper, shape, like.upper))
    stacked = np.empty_like(like, float, "C", shape=(len(columns), *shape))
    for index, column in enumerate(columns):
        stacked[index] = np.asarray(column)
    return np.moveaxis(stacked, -1, 0)
