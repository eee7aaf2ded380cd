"""Compares a kernel with XLA, pass by pass, on the first lanes that enter its cycle.

Whole solves cannot be compared closely, since rounding changes the steps that they choose. One pass
from the same registers can be, once its sensitivity to rounding is known.
"""

import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..registers import Register

if TYPE_CHECKING:  # Pallas is slow to import.
    from .launch import CycleKernel

_Values = dict[Register, Array]
_Pass = Callable[[_Values], _Values]

_MOST_PASSES = 256
_NUDGE, _MARGIN = 1e-14, 100
"""The two may differ by this many times the effect of changing every input by this share."""
_CHANCE = 1 / 8
"""A lane that is at a threshold may go either way, so this share of the changes may differ."""


class Verdict(enum.IntEnum):
    UNTRIED = 0
    AGREES = 1
    DISAGREES = 2


class _Progress(NamedTuple):
    turn: Array
    stepwise: list[Array]
    at_once: list[Array]
    changes: Array
    differences: Array
    """For each register, in how many lanes and passes it changed, and changed differently."""


def judge(kernel: "CycleKernel", xla_pass: _Pass, values: _Values, verdict: Array) -> Array:
    """The new verdict. It stays as it is if there is one already, or no lane to try."""

    def tried() -> Array:
        agrees = _agrees(kernel, xla_pass, values)
        return jnp.where(agrees, Verdict.AGREES, Verdict.DISAGREES).astype(verdict.dtype)

    is_due = (verdict == Verdict.UNTRIED) & kernel.can_advance(values[kernel.counter]).any()
    return lax.cond(is_due, tried, lambda: verdict)


def _agrees(kernel: "CycleKernel", xla_pass: _Pass, values: _Values) -> Bool[Array, ""]:
    """Whether each single pass matches XLA's, and one long launch matches the single passes."""
    registers = kernel.written
    tables = {table for block in kernel.cycle.blocks() for table in block.tables}

    def comparable(register: Register, array: Array) -> Array:
        """A column for each lane. XLA's idle lanes write to the spare row of a table."""
        return (array[:-1] if register in tables else array).reshape(-1, array.shape[-1])

    def goes_on(progress: _Progress) -> Array:
        counter = progress.stepwise[registers.index(kernel.counter)]
        return kernel.can_advance(counter).any() & (progress.turn <= _MOST_PASSES)

    def compare(progress: _Progress) -> _Progress:
        # The first turn is the long launch, so that the kernel stands here only once.
        before, is_long = values | dict(zip(registers, progress.stepwise)), progress.turn == 0
        found = kernel(before, jnp.where(is_long, _MOST_PASSES, 1)).written

        def reference(share: Array) -> list[Array]:
            own = {r: _nudged(array, share) for r, array in before.items() if not r.shared}
            after = xla_pass(own)
            return [after[register] for register in registers]

        counts = [
            _count(*(comparable(register, x) for x in (before[register], found[register], *both)))
            for register, both in zip(registers, lax.map(reference, np.array([0, _NUDGE])))
        ]
        changes, differences = jnp.where(is_long, 0, jnp.array(counts)).T
        return _Progress(
            progress.turn + 1,
            [jnp.where(is_long, before[register], found[register]) for register in registers],
            [jnp.where(is_long, found[r], old) for r, old in zip(registers, progress.at_once)],
            progress.changes + changes,
            progress.differences + differences,
        )

    first, none = [values[register] for register in registers], jnp.zeros(len(registers), int)
    last = lax.while_loop(goes_on, compare, _Progress(jnp.int32(0), first, first, none, none))
    repeats = jnp.array([_same(*pair).all() for pair in zip(last.stepwise, last.at_once)]).all()
    return repeats & jnp.all(last.differences <= _CHANCE * last.changes)


def _nudged(array: Array, share: Array) -> Array:
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    # Any pattern will do that is different in neighbouring entries.
    pattern = jnp.cos(lax.iota(float, array.size) ** 2).reshape(array.shape)
    return (array * (1 + share * pattern)).astype(array.dtype)


def _same(first: Array, second: Array) -> Array:
    return (first == second) | ((first != first) & (second != second))


def _count(before: Array, found: Array, expected: Array, nudged: Array) -> Array:
    """The lanes in which a register changed, and those in which the kernel's value is wrong."""

    def distance(array: Array) -> Array:
        apart = jnp.abs(array.astype(float) - expected.astype(float))
        apart = jnp.where(jnp.isnan(apart), jnp.inf, apart)
        return jnp.max(jnp.where(_same(array, expected), 0, apart), axis=0)

    size = jnp.max(jnp.where(jnp.isfinite(expected), jnp.abs(expected.astype(float)), 0), axis=0)
    is_wrong = distance(found) > _MARGIN * (distance(nudged) + _NUDGE * size)
    has_changed = ~(_same(before, expected) & _same(before, found)).all(axis=0)
    return jnp.stack([has_changed.sum(), is_wrong.sum()])
