"""A system as a diffrax term."""

from collections.abc import Callable

import diffrax
import jax
from jaxtyping import Array

from .._dynamics.mode import Mode
from .._dynamics.system import RowGroups, State, System
from .bdf import ImplicitEquations

_MOST_PARTS = 4
"""Separate rows make faster code, but each one adds to the compile time."""


class SystemTerm(diffrax.ODETerm):
    """Its time counts from t0, and its `args` are the mode.

    The solvers of this package also use its structure. Others see an ordinary term.
    """

    system: System
    by_parts: Callable[[Array, RowGroups, Mode | None], RowGroups]
    unsplit: Callable[[Array, Array, Mode | None], Array]
    """The field without any cutting into rows, where the system is small enough to gain by that."""

    def __init__(self, system: System):
        t0 = system.base.t0

        def by_parts(t: Array, parts: RowGroups, mode: Mode | None) -> RowGroups:
            if len(parts) == 1:
                return [whole(t, parts[0], mode)]
            return system.rule_by_parts(t0 + t, parts, mode)

        # Under `jit`, the model is traced once and not once for each use.
        whole = jax.jit(lambda t, z, mode: system.rule(t0 + t, z, mode))
        self.system, self.vector_field, self.by_parts = system, whole, jax.jit(by_parts)
        self.unsplit = jax.jit(lambda t, z, mode: system.unsplit_rule(t0 + t, z, mode))

    def cut(self, z: State) -> RowGroups:
        separate = len(z) <= _MOST_PARTS and not self.unrolls(z)
        return self.system.base.cut(z) if separate else [z]

    def unrolls(self, z: State) -> bool:
        """Whether explicit stages should be straight-line code, on the `unsplit` field."""
        return self.system.is_tiny and 1 < len(z) <= _MOST_PARTS

    def factorise(
        self, t: Array, z: State, mode: Mode | None, shift: float, h: Array
    ) -> Callable[[State], State]:
        """A function that applies the inverse of (shift I - h J), for the Jacobian J at `z`."""
        t = self.system.base.t0 + t
        factors = self.system.base.jacobian(t, z, mode).factorise(shift, h)
        return lambda rhs: self.system.resolve(t, z, mode, h, factors, rhs)

    def implicit(self, mode: Mode | None) -> ImplicitEquations:
        base = self.system.base
        return ImplicitEquations(
            lambda t, z: self.vf(t, z, mode), lambda t, z: base.jacobian(base.t0 + t, z, mode)
        )
