"""When a CPU is faster with lanes than with one item after another."""

import math

from . import jaxprs
from .blocks import Program
from .rules import RULES

CPU_LANES = 8
"""One vector of 512 bits. More lanes would wait for each other more, and outgrow the cache."""
_MOST_LANE_BYTES = 2**17
"""Beyond this, the lanes' registers outgrow a core's second cache."""
_PLAIN = {"while", "scan", "cond", "iota", "platform_index"}


def suits_vectors(program: Program) -> bool:
    """Whether it is small, and has nothing that would have to be done lane by lane."""
    size = sum(math.prod(each.shape) * each.dtype.itemsize for each in program.own)
    return size <= _MOST_LANE_BYTES and all(
        equation.primitive.name in RULES
        or equation.primitive.name in _PLAIN
        or jaxprs.called(equation) is not None
        for block in program.body.blocks()
        for equation in jaxprs.equations_in(block.jaxpr)
    )
