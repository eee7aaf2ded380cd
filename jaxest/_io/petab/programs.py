"""Formulas frozen into plain tuples, which can be pickled and compared, and run under JAX."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .expressions import OPERATIONS, Expr, walk


class Program(NamedTuple):
    """Straight-line arithmetic on the time, the states and the slots."""

    steps: tuple[tuple[str, Any], ...]
    """An operation with the earlier steps that it reads, or a leaf with its index or value."""
    results: tuple[int, ...]

    @classmethod
    def of(cls, formulas: Sequence[Expr], slots: Mapping[str, int]) -> "Program":
        order = {node: position for position, node in enumerate(walk(formulas))}

        def operand(node: Expr) -> Any:
            if node.args:
                return tuple(order[arg] for arg in node.args)
            if node.kind == "number":  # As text, since NaN does not equal itself.
                return node.label.hex()
            return slots[node.label] if node.kind == "slot" else node.label

        steps = tuple((node.kind, operand(node)) for node in order)
        return cls(steps, tuple(order[formula] for formula in formulas))

    def scalars(self, t: Any, y: Any, slots: Any) -> list[Any]:
        values: list[Any] = []
        for kind, operand in self.steps:
            if kind in OPERATIONS:
                values.append(OPERATIONS[kind].on_arrays(*(values[i] for i in operand)))
            elif kind == "number":
                values.append(np.float64(float.fromhex(operand)))
            elif kind == "time":
                values.append(jnp.asarray(t, float))
            else:
                source = y if kind == "state" else slots
                values.append(lax.index_in_dim(source, operand, keepdims=False))
        return [values[i] for i in self.results]

    def __call__(self, t: Any, y: Any, slots: Any) -> Array:
        return jnp.array(self.scalars(t, y, slots), float)
