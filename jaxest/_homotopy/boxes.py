"""Cuts the bounds into boxes on which every Taylor series converges quickly.

The range of each function's argument comes from interval arithmetic (Algorithm 1 of Berman et
al.). The same arithmetic drops the parts of a box where the equations cannot hold, which keeps
the number of boxes small. It never drops a root.
"""

from typing import NamedTuple

import numpy as np

from .evaluation import Program
from .expansion import least_degree
from .expressions import Node, Op
from .intervals import EPS, POSITIVE, Interval
from .lanes import join, take

MOST_BOXES = 400_000
"""How many boxes are examined for one block of one problem before the search gives up."""
POINT = 0
"""Marks a box that is too small to split, at a point where a function has no series."""
UNSEARCHED = -1
_CHUNK = 8192
_FEW = 64


class Boxes(NamedTuple):
    lane: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    degree: np.ndarray
    """The degree of the series on each box, or `POINT`, or `UNSEARCHED`."""

    @property
    def interval(self) -> Interval:
        return Interval(self.lower, self.upper)


def cover(
    program: Program, bounds: Interval, tolerance: float, most_degree: int, few: int
) -> Boxes:
    """Boxes that hold every root within each lane's bounds.

    While a lane has more than `few` they are split further, which costs less than their paths.
    """
    count = len(bounds.lower)
    pending = [Boxes(np.arange(count), bounds.lower, bounds.upper, np.zeros(count, int))]
    finished, examined, alive = [], np.zeros(count, int), np.ones(count, int)
    expanded = program.inside_calls
    while pending:
        boxes = pending.pop()
        if len(boxes.lane) > _CHUNK:
            pending.append(take(boxes, slice(_CHUNK, None)))
            boxes = take(boxes, slice(_CHUNK))
        lanes, before = boxes.lane, boxes.interval
        box, ranges, jacobian, possible = _contract(program, before, lanes)
        examined += np.bincount(lanes, minlength=count)
        alive -= np.bincount(lanes[~possible], minlength=count)
        arguments = {call: ranges[call.args[0]] for call in program.calls}
        degree = least_degree(arguments, len(lanes), tolerance, most_degree)

        finest = 1e-30 * bounds.width[lanes] + 16 * EPS * box.magnitude
        room = (box.width > finest) & np.isfinite(bounds.width[lanes])
        shrinking = np.any((room & (box.width < 0.6 * before.width))[:, expanded], axis=1)
        converges = degree <= most_degree
        settled = converges & ~shrinking & (alive[lanes] <= few)
        done = settled | (degree == 1) | ~room[:, expanded].any(axis=1)
        degree = np.where(done, np.where(converges, degree, POINT), UNSEARCHED)
        boxes = Boxes(lanes, box.lower, box.upper, degree)
        done |= examined[lanes] > MOST_BOXES
        finished.append(take(boxes, possible & done))

        wide = possible & ~done & ~shrinking
        pieces = _split(take(boxes, wide), jacobian[wide], room[wide], bounds)
        alive += np.bincount(pieces.lane, minlength=count) - np.bincount(
            lanes[wide], minlength=count
        )
        following = join([take(boxes, possible & ~done & shrinking), pieces])
        if len(following.lane):
            pending.append(following)
    return join(finished)


def narrow(
    program: Program, box: Interval, lanes: np.ndarray
) -> tuple[Interval, dict[Node, Interval], np.ndarray]:
    """Work back from `output = 0` to what each node and unknown can be, and whether any can."""
    return _work_back(program, program.values(box, lanes), box, lanes)


def newton_image(
    program: Program, box: Interval, lanes: np.ndarray, jacobian: Interval
) -> tuple[Interval, Interval]:
    """`Y f(middle)` and `Y J(box)`, where `Y` is near the inverse of the Jacobian `J`."""
    middle, usable = jacobian.middle, np.isfinite(jacobian.width).all(axis=(1, 2), keepdims=True)
    inverse = pseudo_inverse(np.where(usable, middle, 0))
    residuals = program.residuals(Interval.of(box.middle), lanes) - program.zero(lanes)
    return _product(inverse, residuals[:, :, None])[:, :, 0], _product(inverse, jacobian)


def pseudo_inverse(matrices: np.ndarray) -> np.ndarray:
    """Indifferent to the units of rows and columns. Zero for a matrix that is not finite."""
    matrices = np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)
    rows = abs(matrices).max(axis=2, keepdims=True).clip(min=1e-150)
    columns = abs(matrices / rows).max(axis=1, keepdims=True).clip(min=1e-150)
    scaled = matrices / rows / columns
    solid = abs(np.linalg.det(scaled)) > 1e-12
    inverse = np.empty_like(scaled)
    inverse[solid] = np.linalg.inv(scaled[solid])
    if not solid.all():
        inverse[~solid] = np.linalg.pinv(scaled[~solid], rcond=1e-14)
    return inverse / columns.swapaxes(1, 2) / rows.swapaxes(1, 2)


def _contract(
    program: Program, box: Interval, lanes: np.ndarray
) -> tuple[Interval, dict[Node, Interval], Interval, np.ndarray]:
    values = program.values(box, lanes)
    jacobian = program.jacobian(values, box, len(lanes))
    narrowed, ranges, possible = _work_back(program, values, box, lanes)
    narrowed = narrowed & _newton_step(program, box, narrowed, lanes, jacobian)
    return narrowed, ranges, jacobian, possible & np.all(narrowed.width >= 0, axis=1)


def _work_back(
    program: Program, values: dict[Node, Interval], box: Interval, lanes: np.ndarray
) -> tuple[Interval, dict[Node, Interval], np.ndarray]:
    ranges = {node: Interval.of(value) for node, value in values.items()}
    for column, node in enumerate(program.outputs):
        ranges[node] &= program.zero(lanes)[:, column]
    lower, upper, possible = box.lower.copy(), box.upper.copy(), np.ones(len(box.lower), bool)
    for node in reversed(program.nodes):
        possible &= ranges[node].lower <= ranges[node].upper
        if node.op is Op.UNKNOWN:
            lower[:, node.datum], upper[:, node.datum] = ranges[node].lower, ranges[node].upper
        for place, arg in enumerate(node.args):
            if not arg.is_constant:
                ranges[arg] &= _preimage(node, place, ranges)
    return Interval(lower, upper), ranges, possible


def _preimage(node: Node, place: int, ranges: dict[Node, Interval]) -> Interval:
    result, current = ranges[node], ranges[node.args[place]]
    match node.op:
        case Op.ADD:
            return result - ranges[node.args[1 - place]]
        case Op.MULTIPLY:
            return result.divided_within(ranges[node.args[1 - place]], current)
        case Op.RECIPROCAL:
            return Interval.of(np.float64(1)).divided_within(result, current)
        case Op.POWER:
            ends = (
                np.sign(end) * abs(end) ** (1 / node.datum) for end in (result.lower, result.upper)
            )
            root = Interval.outward(*ends, ulps=512)
            if node.datum % 2:
                return root
            return (root & POSITIVE).hull_within(-(root & POSITIVE), current)
        case Op.CALL:
            argument = node.datum.inverse(result)
            return node.datum.domain if argument is None else argument & node.datum.domain
        case _:
            return result


def _newton_step(
    program: Program, box: Interval, narrowed: Interval, lanes: np.ndarray, jacobian: Interval
) -> Interval:
    """Hansen and Sengupta's step: row `i` of the linear system is solved for unknown `i`."""
    residuals, matrix = newton_image(program, box, lanes, jacobian)
    index, offsets = np.arange(program.count), narrowed - box.middle
    diagonal, others = matrix[:, index, index], matrix.magnitude
    others[:, index, index] = 0
    spread = np.einsum("rij,rj->ri", others, offsets.magnitude) * (1 + 2 * len(index) * EPS)
    right = -residuals + Interval(-spread, spread)
    return right.divided_within(diagonal, offsets) + box.middle


def _product(matrices: np.ndarray, factor: Interval) -> Interval:
    middle, rounding = factor.middle, 2 * (matrices.shape[2] + 2) * EPS
    radius = abs(matrices) @ (factor.radius + rounding * factor.magnitude)
    return Interval.outward(matrices @ middle - radius, matrices @ middle + radius)


def _split(boxes: Boxes, jacobian: Interval, room: np.ndarray, bounds: Interval) -> Boxes:
    """Cut across the unknown that most moves the equations: in two, or in more if boxes are few."""
    box, rows = boxes.interval, np.arange(len(boxes.lane))
    sway = np.where(room[:, None], jacobian.magnitude * box.width[:, None], 0)
    shares = np.nan_to_num(sway / sway.sum(axis=2, keepdims=True)).mean(axis=1)
    widths = np.where(room, _share_of(box, bounds[boxes.lane]), 0)
    score = np.where(room, shares + 0.3 * widths / widths.max(axis=1, keepdims=True, initial=0), -1)
    axis = score.argmax(axis=1)
    lower, upper = box.lower[rows, axis], box.upper[rows, axis]
    count = 8 if len(rows) < _FEW else 2
    # Uneven, so that a round number in the middle is not on an edge and found twice.
    fractions = np.linspace(0, 1, count + 1)[:, None] ** 1.03
    cuts = np.where(
        _spans_decades(box[rows, axis]),
        lower * (upper / lower) ** fractions,
        lower + (upper - lower) * fractions,
    ).clip(lower, upper)
    cuts[0], cuts[-1] = lower, upper
    pieces = take(boxes, np.tile(rows, count))
    places = np.arange(len(pieces.lane)), np.tile(axis, count)
    pieces.lower[places], pieces.upper[places] = cuts[:-1].ravel(), cuts[1:].ravel()
    return pieces


def _spans_decades(box: Interval) -> np.ndarray:
    return (box.lower > 0) & (box.upper > 30 * box.lower) & (box.upper < 1e15 * box.lower)


def _share_of(box: Interval, bounds: Interval) -> np.ndarray:
    logarithmic = np.log(box.upper / box.lower) / np.log(bounds.upper / bounds.lower)
    return np.where(_spans_decades(bounds), logarithmic, box.width / bounds.width)
