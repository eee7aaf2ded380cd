"""A system as a diffrax term."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._dynamics.system import RowGroups, State, System
from .._linalg.dense import invert

Window = tuple[Array, Array] | None
_MOST_PARTS = 4
"""Separate rows make faster code, but each one adds to the compile time."""


class SystemTerm(diffrax.ODETerm):
    """Its time counts from t0, and its `args` are the window of times that the model may see.

    The solvers of this package also use its structure. Others see an ordinary term.
    """

    system: System
    by_parts: Callable[[Array, RowGroups, Window], RowGroups]
    unsplit: Callable[[Array, Array, Window], Array]
    """The field without any cutting into rows, where the system is small enough to gain by that."""

    def __init__(self, system: System):
        def field(t: Array, z: State, window: Window) -> State:
            return system.rule(_model_time(system, t, window), z)

        def by_parts(t: Array, parts: RowGroups, window: Window) -> RowGroups:
            if len(parts) == 1:
                return [whole(t, parts[0], window)]
            return system.rule_by_parts(_model_time(system, t, window), parts)

        # Under `jit`, the model is traced once and not once for each use.
        whole = jax.jit(field)
        self.system, self.vector_field, self.by_parts = system, whole, jax.jit(by_parts)
        self.unsplit = jax.jit(lambda t, z, w: system.unsplit_rule(_model_time(system, t, w), z))

    def cut(self, z: State) -> RowGroups:
        separate = len(z) <= _MOST_PARTS and not self.unrolls(z)
        return self.system.base.cut(z) if separate else [z]

    def unrolls(self, z: State) -> bool:
        """Whether explicit stages should be straight-line code, on the `unsplit` field."""
        return self.system.is_tiny and 1 < len(z) <= _MOST_PARTS

    def factorise(self, t: Array, z: State, window: Window, shift: float, h: Any) -> Callable:
        """A function that applies the inverse of (shift I - h J), for the Jacobian J at `z`."""
        t = _model_time(self.system, t, window)
        inverse = invert(shift * np.eye(len(z)) - h * self.system.base.jacobian(t, z))
        return lambda rhs: self.system.resolve(t, z, h, inverse, rhs)


def _model_time(system: System, t: Array, window: Window) -> Array:
    t = system.base.t0 + t
    if window is None:
        return t
    return lax.stop_gradient(jnp.clip(t, *window)) + (t - lax.stop_gradient(t))
