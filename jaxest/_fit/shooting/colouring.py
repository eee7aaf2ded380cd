"""Which estimated numbers each equation reads, for models in which each reads only a few.

Numbers that share no equation get one colour, and one derivative serves for all of them (Curtis,
Powell and Reid). A row of the Jacobian then has a column for each colour, not for each unknown.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._dynamics import calls
from ..._dynamics.kinds import dynamics_of
from ..._dynamics.sparsity import jacobian_entries
from ..._dynamics.system import ModelSystem
from ..._linalg.dense import LARGEST_INLINE
from ..._linalg.sparse import colour_columns
from ..._model.layout import Layout
from .mesh import LocalProblem

_LEAST_COMPRESSION = 4
"""With fewer unknowns for each colour, dense products are as fast."""


class Colouring(NamedTuple):
    local: LocalProblem
    colours: Int[np.ndarray, " linked"]
    """Of each slot that an unknown fills."""
    slots: Int[np.ndarray, "states colours"]
    """The position among those of the slot that each equation reads, or -1."""

    @property
    def columns(self) -> Int[Array, "states colours"]:
        """The same as local unknowns. They may differ between experiments, and may repeat."""
        sources = self.local.experiment.assignment.linked_sources
        return jnp.where(self.slots >= 0, sources[self.slots], -1)

    def system(self, changes: Array) -> ModelSystem:
        """The experiment's model, with each slot moved by the change of its colour."""
        assignment, system = self.local.experiment.assignment, self.local.system(self.local.values)
        values = assignment.linked_values(self.local.values) + changes[self.colours]
        arrays = system.layout.replace(system.arrays, assignment.linked_slots, values)
        return ModelSystem(system.layout, arrays, system.t0)


def colouring_of(local: LocalProblem) -> Colouring | None:
    """`None` if the Jacobian of the equations by the unknowns is better held as a dense matrix."""
    layout, linked = local.packed.layout, local.experiment.assignment.linked_slots
    if local.values.size <= LARGEST_INLINE or not linked:
        return None
    states = len(calls.state_names(layout.build(layout.zeros())))
    rows, columns = _entries(layout, linked, states)
    colours = colour_columns(len(linked), rows, columns)
    if (count := colours.max() + 1) * _LEAST_COMPRESSION > local.values.size:
        return None
    slots = np.full((states, count), -1)
    slots[rows, colours[columns]] = columns
    return Colouring(local, colours, slots)


def _entries(layout: Layout, slots: tuple[int, ...], states: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the Jacobian of the equations by these slots may be nonzero."""

    def slope(t: Array, values: Array, y: Array, *arrays: Array) -> Array:
        return dynamics_of(layout).rule(layout.build(layout.replace(arrays, slots, values)), t, y)

    point = np.zeros(()), np.zeros(len(slots)), np.zeros(states)
    return jacobian_entries(jax.make_jaxpr(slope)(*point, *layout.zeros()))
