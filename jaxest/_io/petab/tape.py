"""Formulas frozen into plain tuples, which can be pickled and compared, and run under JAX."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .expressions import OPERATIONS, TIME, Expr, walk

Operand = tuple[int, ...] | int | str | None
"""The earlier steps that an operation reads, the index of a state or a slot, or a number."""

Vector = Array | np.ndarray
NO_STATES = np.zeros(0)
"""What stands for the states in a formula that reads none."""


class Tape(NamedTuple):
    """Straight-line arithmetic on the time, the states and the slots: a Wengert list."""

    steps: tuple[tuple[str, Operand], ...]
    results: tuple[int, ...]

    @classmethod
    def of(cls, formulas: Sequence[Expr], slots: Mapping[str, int]) -> "Tape":
        order = {node: position for position, node in enumerate(walk(formulas))}

        def operand(node: Expr) -> Operand:
            if node.args:
                return tuple(order[arg] for arg in node.args)
            if node.kind == "number":  # As text, since NaN does not equal itself.
                return node.value.hex()
            if node.kind == "slot":
                return slots[node.name]
            return None if node is TIME else int(node.label)

        steps = tuple((node.kind, operand(node)) for node in order)
        return cls(steps, tuple(order[formula] for formula in formulas))

    @property
    def states(self) -> list[int]:
        """Those that it reads."""
        return [i for kind, i in self.steps if kind == "state" and isinstance(i, int)]

    def scalars(self, t: Array | float, y: Vector, slots: Vector) -> list[Array]:
        # Reverse mode undoes this with one concatenation, but would pad each separate entry in full.
        entries = functools.cache(lambda kind: jnp.unstack(y if kind == "state" else slots))
        values = []
        for kind, operand in self.steps:
            if isinstance(operand, tuple):
                values.append(OPERATIONS[kind].on_arrays(*(values[i] for i in operand)))
            elif isinstance(operand, str):
                values.append(np.float64(float.fromhex(operand)))
            elif operand is None:
                values.append(jnp.asarray(t, float))
            else:
                values.append(entries(kind)[operand])
        return [values[i] for i in self.results]

    def __call__(self, t: Array | float, y: Vector, slots: Vector) -> Array:
        return jnp.array(self.scalars(t, y, slots), float)
