"""When a CPU is faster with lanes than with one item after another."""

import math
from collections.abc import Sequence

from . import jaxprs
from .blocks import Program
from .registers import Register
from .rules import RULES

CPU_LANES = 8
"""One vector of 512 bits. More lanes would wait for each other more, and outgrow the cache."""
_MOST_STEP_BYTES, _MOST_LANE_BYTES = 2**16, 2**20
"""Beyond the first, what the lanes' steps write outgrows a core's second cache."""
_PLAIN = {"while", "scan", "cond", "iota", "platform_index"}


def suits_vectors(program: Program) -> bool:
    """Whether it is small, and has nothing that would have to be done lane by lane."""
    steps = [block for block in program.body.blocks() if block.is_step]
    is_small = all(_bytes(block.writes) <= _MOST_STEP_BYTES for block in steps)
    return (
        is_small
        and _bytes(program.own) <= _MOST_LANE_BYTES
        and all(
            equation.primitive.name in RULES
            or equation.primitive.name in _PLAIN
            or jaxprs.called(equation) is not None
            for block in program.body.blocks()
            for equation in jaxprs.equations_in(block.jaxpr)
        )
    )


def _bytes(registers: Sequence[Register]) -> int:
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in registers)
