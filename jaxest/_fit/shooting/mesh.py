"""A trajectory as a chain of nodes, which need not yet obey the equations.

The first node is the initial state. Whatever is computed at one time depends on a few neighbouring
nodes, its *window*, and has a Jacobian with columns for their states and then the local unknowns.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._problem.packed import Experiments, PackedProblem

Nodes = Float[Array, "nodes states"]


class Linear(NamedTuple):
    """Vectors, and their Jacobians by a window."""

    first: Int[Array, " groups"]
    """The node at which each window begins."""
    value: Float[Array, "groups size"]
    jacobian: Float[Array, "groups size columns"]


class Sample(NamedTuple):
    """What one experiment's nodes amount to."""

    states: Linear
    """At each point of observation."""
    earlier: Linear | None
    """At the point before each, in the same window, if any output is an increment."""
    defects: Linear
    """How far the equations are from being met."""
    flows: Float[Array, "defects states states"]
    """The Jacobian, by the state, of the slope or of the solution at each defect."""
    status: Array


class Mesh(eqx.Module):
    """Each array has a leading axis of experiments, except inside the loop over them."""

    integrates: ClassVar[bool]
    """Whether it solves the equations between nodes, so that the defects can vanish."""

    node_times: Float[Array, "*experiments nodes"]
    """The time since t0 at which the state is nearest to each node."""
    quadrature: Float[Array, "*experiments defects"]
    """Weights that make squared defects add up to the squared drift in each gap between data."""
    defect_nodes: Int[Array, "*experiments defects"]
    """The first node of each defect's window."""

    @abc.abstractmethod
    def sample(
        self,
        packed: PackedProblem,
        experiment: Experiments,
        local: Array,
        sizes: Array,
        nodes: Nodes,
    ) -> Sample:
        """`sizes` are typical changes of the local unknowns, and then of the states."""

    @classmethod
    def alike(cls, meshes: list[Any]) -> list[Any]:
        """Meshes of one rule for equally many times, padded where their shapes would differ."""
        return meshes

    @property
    def has_floor(self) -> bool:
        """Whether the mesh's own error keeps the defects that carry the full weight from vanishing."""
        return False

    def emphasis(self, weight: Array) -> Any:
        """The share of `weight` that each defect carries."""
        return jnp.ones(self.quadrature.shape[-1])

    @abc.abstractmethod
    def propagators(self, flows: Array) -> Float[Array, "steps states states"]:
        """Matrices whose product carries a small change of state along the trajectory."""


def linearised(function: Callable[[Array, Array], Array], y: Array, local: Array) -> Any:
    """The value of a function, and its Jacobians by the state and by the local unknowns."""
    by_state, value = jax.jacfwd(lambda y: (function(y, local),) * 2, has_aux=True)(y)
    return value, by_state, jax.jacfwd(lambda local: function(y, local))(local)
