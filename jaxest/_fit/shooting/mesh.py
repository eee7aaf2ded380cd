"""A trajectory as a chain of nodes, which need not yet obey the equations.

The first node is the initial state. Whatever is computed at one time depends on a few neighbouring
nodes, its *window*, and has a Jacobian with columns for their states and then the local unknowns.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._dynamics.system import ModelSystem
from ..._problem.packed import Experiments, PackedProblem

Nodes: TypeAlias = Float[Array, "nodes states"]
Leaf: TypeAlias = Array | np.ndarray
"""An array that NumPy builds, and that compiled code then sees as one of JAX's."""


class LocalProblem(NamedTuple):
    """One experiment, with the natural values of its own unknowns."""

    packed: PackedProblem
    experiment: Experiments
    values: Array
    compact: bool = False
    """Whether Jacobians may be compressed. See `Windowed.columns`."""

    def system(self, values: Array) -> ModelSystem:
        return self.packed.system(self.experiment, values)


class Windowed(NamedTuple):
    """Vectors, each with its Jacobian by a window."""

    first: Int[Leaf, " groups"]
    """The node at which each window begins."""
    value: Float[Array, "groups size"]
    jacobian: Float[Array, "groups size columns"]
    columns: Int[Array, "size colours"] | None = None
    """If given, each row has columns for these local unknowns alone. Those for -1 are void."""


class MeshValues(NamedTuple):
    """What one experiment's nodes amount to."""

    states: Windowed
    """At each point of observation."""
    earlier: Windowed | None
    """At the point before each, in the same window, if any output is an increment."""
    defects: Windowed
    state_jacobians: Float[Array, "defects states states"]
    """Of the slope, or of the segment's solution, at each defect."""
    status: Array


class Mesh(eqx.Module):
    """Each array has a leading axis of experiments, except inside the loop over them."""

    integrates: ClassVar[bool]
    """Whether it solves the equations between nodes, so that the defects can vanish."""
    window: ClassVar[int]
    """The number of nodes on which a defect depends."""

    node_times: Float[Leaf, "*experiments nodes"]
    """The time since t0 at which the state is nearest to each node."""
    quadrature: Float[Leaf, "*experiments defects"]
    """Weights that make squared defects add up to the squared drift in each gap between data."""
    defect_nodes: Int[Leaf, "*experiments defects"]
    """The first node of each defect's window."""

    @abc.abstractmethod
    def evaluate(self, local: LocalProblem, sizes: Array, nodes: Nodes) -> MeshValues:
        """`sizes` are typical changes of the local unknowns, and then of the states."""

    @abc.abstractmethod
    def propagators(self, state_jacobians: Array) -> Float[Array, "steps states states"]:
        """Matrices whose product carries a small change of state along the trajectory."""

    def offsets(self, system: ModelSystem) -> Nodes | None:
        """What the nodes hold beyond the states, if anything."""
        return None

    @classmethod
    def padded_alike(cls, meshes: list[Self]) -> list[Self]:
        """Meshes for equally many times, padded where their shapes would differ."""
        return meshes

    @property
    def has_error_floor(self) -> bool:
        """Whether the mesh's own error keeps the defects that carry the full weight from vanishing."""
        return False

    def weight_shares(self, weight: Array) -> Array:
        """The share of `weight` that each defect carries."""
        return jnp.ones(self.quadrature.shape[-1])


class Mesher(Protocol):
    @property
    def held(self) -> Bool[np.ndarray, " unknowns"] | None:
        """The unknowns on which the mesh depends, if any. They stay put during a descent."""
        ...

    def __call__(self, packed: PackedProblem, x: Leaf | None = None) -> Mesh:
        """Lay a mesh over a problem, for the unknowns `x` or else for the model's own values."""
        ...


def value_and_jacobians(
    function: Callable[[Array, Array], Array], y: Array, values: Array
) -> tuple[Array, Array, Array]:
    """The value of a function, and its Jacobians by the state and by the local unknowns."""
    by_state, value = jax.jacfwd(lambda y: (function(y, values),) * 2, has_aux=True)(y)
    return value, by_state, jax.jacfwd(lambda values: function(y, values))(values)
