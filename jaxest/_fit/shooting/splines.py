"""The states as cubic splines. The nodes are B-spline coefficients, and a defect is s' - f(s).

A spline has one free coefficient for each interval, so it can only make the mean defect there
vanish. What is left is its own error, and a heavy weight on that would bias the parameters towards
solutions that splines follow easily. So only the means carry the full weight.

At a bolus a spline is discontinuous, and the defect is its jump less the dose. So the nodes remain
states, which can start at the data and be kept positive.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._dynamics import doses
from ..._dynamics.system import ModelSystem
from ..._linalg.dense import inverse_root
from ..._linalg.products import crossprod
from . import knots as placing
from .colouring import colouring_of
from .mesh import Leaf, LocalProblem, Mesh, MeshValues, Nodes, Windowed, value_and_jacobians
from .timetable import resolution

_MOST_ON_OWN_ERROR = 3.0
"""The weight of the defects beyond each interval's mean stops rising here."""


class DoseCounts(NamedTuple):
    """Which doses reach each defect."""

    order: Int[Leaf, "*experiments breaks"]
    """Sorts the breaks by time."""
    before: Int[Leaf, "*experiments defects"]
    through: Int[Leaf, "*experiments defects"]
    """How many lie before the defect; and with those that lie at it."""
    per_time: Float[Leaf, "*experiments defects"]
    """Makes a slope of the jump at a bolus. It is zero at every other defect."""

    def inflows(self, system: ModelSystem, span: Array) -> Float[Array, "defects states"]:
        """What the doses ask of each defect's slope."""
        boluses, rates = (
            jnp.cumsum(jnp.pad(change[self.order], ((1, 0), (0, 0))), axis=0)
            for change in doses.changes(system, resolution(system.t0, span))
        )
        jumps, per_time = boluses[self.through] - boluses[self.before], self.per_time[:, None]
        return jnp.where(per_time > 0, per_time * jumps, rates[self.through])


class Splines(Mesh):
    integrates = False
    window = 4

    edges: Float[Leaf, "*experiments edges"]
    """Like all times here, since t0."""
    times: Float[Leaf, "*experiments defects"]
    durations: Float[Leaf, "*experiments defects"]
    values: Float[Leaf, "*experiments defects 4"]
    slopes: Float[Leaf, "*experiments defects 4"]
    point_nodes: Int[Leaf, "*experiments points"]
    at_points: Float[Leaf, "*experiments points window"]
    at_earlier: Float[Leaf, "*experiments points window"] | None
    order: int = eqx.field(static=True)
    """The Gauss points in each interval, whose defects become their mean and the rest; or 1."""
    doses: DoseCounts | None = None

    @classmethod
    def padded_alike(cls, meshes: list["Splines"]) -> list["Splines"]:
        width = max(mesh.at_points.shape[-1] for mesh in meshes)
        return [mesh.widened(width, mesh.point_nodes, mesh.at_earlier) for mesh in meshes]

    def widened(self, width: int, first: Leaf, earlier: Leaf | None) -> "Splines":
        """With windows of this width. The basis at the `earlier` points begins at the nodes `first`."""
        if earlier is None:  # Only increments need more than the usual window.
            return self
        start = np.minimum(first, self.node_times.shape[1] - width)

        def placed(basis: Leaf, nodes: Leaf) -> np.ndarray:
            wide = np.zeros((*nodes.shape, width))
            columns = (nodes - start)[..., None] + np.arange(basis.shape[-1])
            np.put_along_axis(wide, np.asarray(columns), basis, axis=2)
            return wide

        points, earlier = placed(self.at_points, self.point_nodes), placed(earlier, first)
        return dataclasses.replace(self, point_nodes=start, at_points=points, at_earlier=earlier)

    @property
    def has_error_floor(self) -> bool:
        return self.order == 1

    def weight_shares(self, weight: Array) -> Array:
        is_mean = np.arange(self.quadrature.shape[-1]) % self.order == 0
        return jnp.where(is_mean, 1, jnp.minimum(1, _MOST_ON_OWN_ERROR / weight))

    def evaluate(self, local: LocalProblem, sizes: Array, nodes: Nodes) -> MeshValues:
        identity = jnp.eye(nodes.shape[1])
        colouring = colouring_of(local) if local.compact and self.doses is None else None
        if colouring is None:
            system_at, point_of_derivative, columns = local.system, local.values, None
        else:
            system_at, columns = colouring.system, colouring.columns
            point_of_derivative = jnp.zeros(columns.shape[1])

        def defect(point: PyTree) -> tuple[Array, Array, Array]:
            t, first, values, slopes, is_bolus = point

            def slope(y: Array, unknowns: Array) -> Array:
                system = system_at(unknowns)
                field = system.visible(system.slope(t, system.at_state(y)[:, 0], None))
                return field if is_bolus is None else jnp.where(is_bolus, 0, field)

            y = _combine(nodes, first, values)
            wanted, by_state, by_local = value_and_jacobians(slope, y, point_of_derivative)
            by_nodes = [slopes[at] * identity - values[at] * by_state for at in range(4)]
            jacobian = jnp.concatenate([*by_nodes, -by_local], axis=1)
            return _combine(nodes, first, slopes) - wanted, jacobian, by_state

        def at(basis: Leaf) -> Windowed:
            states = jax.vmap(_combine, (None, 0, 0))(nodes, self.point_nodes, basis)
            by_nodes = basis[:, None, :, None] * identity[None, :, None, :]
            by_nodes = by_nodes.reshape(*states.shape, -1)
            jacobian = jnp.pad(by_nodes, ((0, 0), (0, 0), (0, local.values.size)))
            return Windowed(self.point_nodes, states, jacobian)

        points = local.experiment.t0 + self.times, self.defect_nodes, self.values, self.slopes
        is_bolus = None if self.doses is None else self.doses.per_time > 0
        value, jacobian, by_state = lax.map(defect, (*points, is_bolus))
        if self.doses is not None:
            inflows, by_local = _inflows(self.doses, local)
            value -= inflows
            jacobian -= jnp.pad(by_local, ((0, 0), (0, 0), (self.window * len(identity), 0)))
        defects = Windowed(self.defect_nodes, self._mixed(value), self._mixed(jacobian), columns)
        earlier = None if self.at_earlier is None else at(self.at_earlier)
        return MeshValues(at(self.at_points), earlier, defects, by_state, jnp.zeros((), int))

    def propagators(self, state_jacobians: Array) -> Array:
        """By the implicit midpoint rule, which stiff equations cannot upset."""

        def one(half: Array) -> Array:  # Without LAPACK, which would break up the compiled loop.
            before, after = jnp.eye(len(half)) + half, jnp.eye(len(half)) - half
            root = inverse_root(crossprod(after, after))
            return crossprod(root, crossprod(root.T, crossprod(after, before)))

        return lax.map(one, 0.5 * self.durations[:, None, None] * state_jacobians)

    def _mixed(self, array: Array) -> Array:
        """From each interval's Gauss points to its Legendre coefficients, with the mean first."""
        if self.order == 1:
            return array
        grouped = array.reshape(len(array) // self.order, self.order, -1)
        mixing = placing.legendre_mixing(self.order)
        parts = [mixing[None, :, at, None] * grouped[:, None, at] for at in range(self.order)]
        return jnp.reshape(sum(parts[1:], parts[0]), array.shape)


def _inflows(counts: DoseCounts, local: LocalProblem) -> tuple[Array, Array]:
    """With their Jacobian by the local unknowns."""

    def inflows(values: Array) -> tuple[Array, ...]:
        span = local.experiment.times[-1] - local.experiment.t0
        return (counts.inflows(local.system(values), span),) * 2

    jacobian, value = jax.jacfwd(inflows, has_aux=True)(local.values)
    return value, jacobian


def _combine(nodes: Nodes, first: Leaf, basis: Leaf) -> Array:
    return jnp.sum(basis[:, None] * lax.dynamic_slice_in_dim(nodes, first, basis.size), axis=0)
