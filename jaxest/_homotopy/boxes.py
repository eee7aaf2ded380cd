"""Cuts the bounds into boxes on which every Taylor series converges quickly.

The range of each function's argument comes from interval arithmetic (Algorithm 1 of Berman et
al.). The same arithmetic drops the parts of a box where the equations cannot hold, which keeps
the number of boxes small. It never drops a root.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import rows_of
from .._linalg.stacks import equilibrated_inverse, multiply_each
from .evaluation import ExpressionSystem
from .expansion import least_degree
from .expressions import Expression, Op
from .intervals import EPS, POSITIVE, Interval
from .lanes import join

MOST_BOXES = 400_000
"""How many boxes are examined for one block of one problem before the search gives up."""
SINGULAR_POINT = 0
"""Marks a box that is too small to split, at a point where a function has no series."""
UNSEARCHED = -1
"""Marks a box that was left when the search gave up."""
_CHUNK = 8192
"""The most boxes that are examined at once, which bounds the memory."""
_FEW_BOXES = 64
"""Fewer boxes than this are each cut in eight, since a pass over so few is mostly overhead."""


class Boxes(NamedTuple):
    lane: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    degree: np.ndarray
    """The degree of the series on each box, or `SINGULAR_POINT`, or `UNSEARCHED`."""

    @property
    def interval(self) -> Interval:
        return Interval(self.lower, self.upper)


def branch_and_prune(
    system: ExpressionSystem, bounds: Interval, tolerance: float, most_degree: int, few: int
) -> Boxes:
    """Boxes that hold every root within each lane's bounds.

    While a lane has more than `few` they are split further, which costs less than their paths.
    """
    count = len(bounds.lower)
    pending = [Boxes(np.arange(count), bounds.lower, bounds.upper, np.zeros(count, int))]
    finished, examined, remaining = [], np.zeros(count, int), np.ones(count, int)
    expanded = system.inside_calls
    while pending:
        boxes = pending.pop()
        if len(boxes.lane) > _CHUNK:
            pending.append(rows_of(boxes, slice(_CHUNK, None)))
            boxes = rows_of(boxes, slice(_CHUNK))
        lanes, before = boxes.lane, boxes.interval
        box, ranges, jacobian, possible = _contract(system, before, lanes)
        examined += np.bincount(lanes, minlength=count)
        remaining -= np.bincount(lanes[~possible], minlength=count)
        arguments = {call: ranges[call.args[0]] for call in system.calls}
        degree = least_degree(arguments, len(lanes), tolerance, most_degree)

        finest = 1e-30 * bounds.width[lanes] + 16 * EPS * box.magnitude
        room = (box.width > finest) & np.isfinite(bounds.width[lanes])
        # A box that has just contracted well is contracted again before it is split.
        shrinking = np.any((room & (box.width < 0.6 * before.width))[:, expanded], axis=1)
        converges = degree <= most_degree
        enough = converges & ~shrinking & (remaining[lanes] <= few)
        done = enough | (degree == 1) | ~room[:, expanded].any(axis=1)
        degree = np.where(done, np.where(converges, degree, SINGULAR_POINT), UNSEARCHED)
        boxes = Boxes(lanes, box.lower, box.upper, degree)
        done |= examined[lanes] > MOST_BOXES
        finished.append(rows_of(boxes, possible & done))

        wide = possible & ~done & ~shrinking
        pieces = _split(rows_of(boxes, wide), jacobian[wide], room[wide], bounds)
        remaining += np.bincount(pieces.lane, minlength=count)
        remaining -= np.bincount(lanes[wide], minlength=count)
        following = join([rows_of(boxes, possible & ~done & shrinking), pieces])
        if len(following.lane):
            pending.append(following)
    return join(finished)


def propagate(
    system: ExpressionSystem, box: Interval, lanes: np.ndarray
) -> tuple[Interval, dict[Expression, Interval], np.ndarray]:
    """Constraint propagation: the box and ranges that `output = 0` allows, and whether any."""
    return _propagate(system, system.values(box, lanes), box, lanes)


def newton_image(
    system: ExpressionSystem, box: Interval, lanes: np.ndarray, jacobian: Interval
) -> tuple[Interval, Interval]:
    """`Y f(middle)` and `Y J(box)`, where `Y` is near the inverse of the Jacobian `J`."""
    middle, usable = jacobian.middle, np.isfinite(jacobian.width).all(axis=(1, 2), keepdims=True)
    inverse = equilibrated_inverse(np.where(usable, middle, 0))
    residuals = system.residuals(Interval.of(box.middle), lanes) - system.zero(lanes)
    return _product(inverse, residuals[:, :, None])[:, :, 0], _product(inverse, jacobian)


def _contract(
    system: ExpressionSystem, box: Interval, lanes: np.ndarray
) -> tuple[Interval, dict[Expression, Interval], Interval, np.ndarray]:
    """The box after propagation and a Newton step, with ranges, Jacobian and whether it is left."""
    values = system.values(box, lanes)
    jacobian = system.jacobian(values, box, len(lanes))
    narrowed, ranges, possible = _propagate(system, values, box, lanes)
    narrowed = narrowed & _newton_step(system, box, narrowed, lanes, jacobian)
    return narrowed, ranges, jacobian, possible & np.all(narrowed.width >= 0, axis=1)


def _propagate(
    system: ExpressionSystem, values: dict[Expression, Interval], box: Interval, lanes: np.ndarray
) -> tuple[Interval, dict[Expression, Interval], np.ndarray]:
    ranges = {node: Interval.of(value) for node, value in values.items()}
    for column, node in enumerate(system.outputs):
        ranges[node] &= system.zero(lanes)[:, column]
    lower, upper, possible = box.lower.copy(), box.upper.copy(), np.ones(len(box.lower), bool)
    for node in reversed(system.nodes):
        possible &= ranges[node].lower <= ranges[node].upper
        if node.op is Op.UNKNOWN:
            lower[:, node.datum], upper[:, node.datum] = ranges[node].lower, ranges[node].upper
        for place, arg in enumerate(node.args):
            if not arg.is_constant:
                ranges[arg] &= _preimage(node, place, ranges)
    return Interval(lower, upper), ranges, possible


def _preimage(node: Expression, place: int, ranges: dict[Expression, Interval]) -> Interval:
    """The range of the argument at `place` that the ranges of `node` and its other one allow."""
    result, current = ranges[node], ranges[node.args[place]]
    match node.op:
        case Op.ADD:
            return result - ranges[node.args[1 - place]]
        case Op.MULTIPLY:
            return result.divided_within(ranges[node.args[1 - place]], current)
        case Op.RECIPROCAL:
            return Interval.of(1.0).divided_within(result, current)
        case Op.POWER:
            lower = np.sign(result.lower) * abs(result.lower) ** (1 / node.datum)
            upper = np.sign(result.upper) * abs(result.upper) ** (1 / node.datum)
            # The exponent is rounded, and the logarithm of the base magnifies that error.
            root = Interval.outward(lower, upper, ulps=512)
            if node.datum % 2:
                return root
            return (root & POSITIVE).hull_within(-(root & POSITIVE), current)
        case Op.CALL:
            argument = node.datum.inverse(result)
            return node.datum.domain if argument is None else argument & node.datum.domain
        case _:
            return result


def _newton_step(
    system: ExpressionSystem,
    box: Interval,
    narrowed: Interval,
    lanes: np.ndarray,
    jacobian: Interval,
) -> Interval:
    """Hansen and Sengupta's step: row `i` of the linear system is solved for unknown `i`."""
    residuals, matrix = newton_image(system, box, lanes, jacobian)
    index, offsets = np.arange(system.count), narrowed - box.middle
    diagonal, others = matrix[:, index, index], matrix.magnitude
    others[:, index, index] = 0
    spread = multiply_each(others, offsets.magnitude) * (1 + 2 * len(index) * EPS)
    right = -residuals + Interval(-spread, spread)
    return right.divided_within(diagonal, offsets) + box.middle


def _product(matrices: np.ndarray, factor: Interval) -> Interval:
    """A matrix product in midpoint-radius form, with the usual bound on a sum's rounding."""
    middle, rounding = factor.middle, 2 * (matrices.shape[2] + 2) * EPS
    radius = abs(matrices) @ (factor.radius + rounding * factor.magnitude)
    return Interval.outward(matrices @ middle - radius, matrices @ middle + radius)


def _split(boxes: Boxes, jacobian: Interval, room: np.ndarray, bounds: Interval) -> Boxes:
    """Cut across the unknown that most moves the equations: in two, or in more if boxes are few."""
    box, rows = boxes.interval, np.arange(len(boxes.lane))
    smear = np.where(room[:, None], jacobian.magnitude * box.width[:, None], 0)
    shares = np.nan_to_num(smear / smear.sum(axis=2, keepdims=True)).mean(axis=1)
    widths = np.where(room, _share_of(box, bounds[boxes.lane]), 0)
    # Width counts too, or an unknown with a small smear would never be split.
    score = np.where(room, shares + 0.3 * widths / widths.max(axis=1, keepdims=True, initial=0), -1)
    axis = score.argmax(axis=1)
    lower, upper = box.lower[rows, axis], box.upper[rows, axis]
    count = 8 if len(rows) < _FEW_BOXES else 2
    # Uneven, so that a round number in the middle is not on an edge and found twice.
    fractions = np.linspace(0, 1, count + 1)[:, None] ** 1.03
    cuts = np.where(
        _spans_decades(box[rows, axis]),
        lower * (upper / lower) ** fractions,
        lower + (upper - lower) * fractions,
    ).clip(lower, upper)
    cuts[0], cuts[-1] = lower, upper
    pieces = rows_of(boxes, np.tile(rows, count))
    places = np.arange(len(pieces.lane)), np.tile(axis, count)
    pieces.lower[places], pieces.upper[places] = cuts[:-1].ravel(), cuts[1:].ravel()
    return pieces


def _spans_decades(box: Interval) -> np.ndarray:
    """Whether a range is better cut on a logarithmic scale."""
    return (box.lower > 0) & (box.upper > 30 * box.lower) & (box.upper < 1e15 * box.lower)


def _share_of(box: Interval, bounds: Interval) -> np.ndarray:
    logarithmic = np.log(box.upper / box.lower) / np.log(bounds.upper / bounds.lower)
    return np.where(_spans_decades(bounds), logarithmic, box.width / bounds.width)
