"""The times of a model's `piecewise` formulas, which are part of its identity in checkpoints.

The solver has no use for them: it finds every switch in the traced vector field.
"""

import math
from collections.abc import Sequence

from .expressions import ONE, TIME, ZERO, Expr, apply, substitution, walk, where


def switching_times(slopes: Sequence[Expr]) -> list[Expr]:
    """When each comparison changes, if it is linear in time and reads no state."""
    times = []
    for node in walk(slopes):
        gap = node.args[0] - node.args[1] if node.kind == "less" and node.varies else ZERO
        if gap.varies and (slope := _time_slope(gap)) is not None:
            at_zero = substitution({TIME: ZERO})(gap)
            times.append(where(slope, -at_zero / where(slope, slope, 1), math.inf))
    return list(dict.fromkeys(times))


def _time_slope(node: Expr) -> Expr | None:
    if not node.varies or node is TIME:
        return ONE if node is TIME else ZERO
    moving = [arg for arg in node.args if arg.varies]
    scaled = node.kind == "multiply" or (node.kind == "divide" and not node.args[1].varies)
    if node.kind != "add" and not (scaled and len(moving) == 1):
        return None
    slopes = [_time_slope(arg) if arg.varies or not scaled else arg for arg in node.args]
    known = [slope for slope in slopes if slope is not None]
    return apply(node.kind, *known) if len(known) == len(slopes) else None
