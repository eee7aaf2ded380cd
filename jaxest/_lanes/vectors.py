"""When a CPU is faster with lanes than with one item after another."""

import math
from collections.abc import Sequence

from jax.extend.core import JaxprEqn

from . import jaxprs
from .blocks import Block, Program
from .registers import Register
from .rules import RULES

CPU_LANES = 8
"""One vector of 512 bits. More lanes would wait for each other more, and outgrow the cache."""
_MOST_STEP_BYTES, _MOST_LANE_BYTES = 2**16, 2**20
"""Beyond the first, what the lanes' steps write outgrows a core's second cache."""
_PLAIN = {"while", "scan", "cond", "iota", "platform_index"}


def suits_vectors(program: Program) -> bool:
    """Whether it is small, its steps are alike, and nothing would be done lane by lane."""
    blocks = list(program.body.blocks())
    equations = (equation for block in blocks for equation in jaxprs.equations_in(block.jaxpr))
    return (
        _bytes(program.own) <= _MOST_LANE_BYTES
        and all(_is_regular(block) for block in blocks if block.is_step)
        and all(map(_has_rule, equations))
    )


def _is_regular(step: Block) -> bool:
    """Where a step iterates, as BDF's does, all lanes would pay for the hardest one's work."""
    iterates = any(each.primitive.name == "while" for each in jaxprs.equations_in(step.jaxpr))
    return not iterates and _bytes(step.writes) <= _MOST_STEP_BYTES


def _has_rule(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return name in RULES or name in _PLAIN or jaxprs.called(equation) is not None


def _bytes(registers: Sequence[Register]) -> int:
    return sum(math.prod(each.shape) * each.dtype.itemsize for each in registers)
