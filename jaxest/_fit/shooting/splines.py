"""The states as cubic splines. The nodes are B-spline coefficients, and a defect is s' - f(s).

A spline has one free coefficient for each interval, so it can only make the mean defect there
vanish. What is left is its own error, and a heavy weight on that would bias the parameters towards
solutions that splines follow easily. So only the means carry the full weight.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._dynamics.outputs import increment_mask
from ..._errors import InputError
from ..._linalg.dense import inverse_root
from ..._linalg.products import crossprod
from ..._problem.packed import PackedProblem
from . import knots as placing
from .mesh import Leaf, LocalProblem, Mesh, MeshValues, Nodes, Windowed, value_and_jacobians

_MOST_ON_OWN_ERROR = 3.0
"""The weight of the defects beyond each interval's mean stops rising here."""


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

        def defect(point: PyTree) -> tuple[Array, Array, Array]:
            t, first, values, slopes = point

            def slope(y: Array, unknowns: Array) -> Array:
                return local.system(unknowns).slope(t, y, None)

            y = _combine(nodes, first, values)
            wanted, by_state, by_local = value_and_jacobians(slope, y, local.values)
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
        value, jacobian, by_state = lax.map(defect, points)
        defects = Windowed(self.defect_nodes, self._mixed(value), self._mixed(jacobian))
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


@dataclasses.dataclass(frozen=True)
class SplineMesher:
    """How to lay splines over a problem's experiments. See `ContinuousShooting` for the options."""

    knots: int | Sequence[float] | np.ndarray | None
    points: int | Sequence[float] | np.ndarray | None
    by_gaps: bool
    """Whether defects are weighted by the gaps between data, or all alike."""

    def __call__(self, packed: PackedProblem, breaks: np.ndarray) -> Splines:
        t0, times = np.asarray(packed.experiments.t0), np.asarray(packed.experiments.times)
        each = map(self._one, t0, times - t0[:, None], breaks - t0[:, None])
        mesh = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        if not increment_mask(packed.layout).any():
            return mesh
        # For increments, each point's window must also hold the point before.
        previous = np.asarray(packed.experiments.previous)
        first = np.take_along_axis(mesh.point_nodes, previous, axis=1)
        earlier = np.take_along_axis(mesh.at_points, previous[..., None], axis=1)
        return mesh.widened(mesh.window + int(np.max(mesh.point_nodes - first)), first, earlier)

    def _one(self, t0: float, times: np.ndarray, breaks: np.ndarray) -> Splines:
        distinct = np.union1d([0.0], times if times[-1] > 0 else [1.0])
        edges, order = self._edges(t0, distinct, times.size, breaks)
        if self.points is None:
            points, durations = placing.gauss_points(edges, order)
        else:
            points = _given("points", self.points, t0, distinct[-1], covering=False)
            _require_enough_points(points.size, edges.size + 2)
            durations = np.diff(np.concatenate([[0], (points[1:] + points[:-1]) / 2, edges[-1:]]))
        order = order if self.by_gaps and self.points is None else 1
        gap = np.clip(np.searchsorted(distinct, points), 1, distinct.size - 1)
        quadrature = durations * np.diff(distinct)[gap - 1] if self.by_gaps else durations > 0
        quadrature = quadrature.reshape(-1, order).sum(axis=1).repeat(order)
        first, values, slopes = placing.basis(edges, points)
        point_nodes, at_points, _ = placing.basis(edges, times)
        common = placing.greville(edges), quadrature * 1.0, first
        at_defects = points, durations, values, slopes
        return Splines(*common, edges, *at_defects, point_nodes, at_points, None, order)

    def _edges(
        self, t0: float, distinct: np.ndarray, count: int, breaks: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The edges of the intervals, and how many points each needs."""
        span = distinct[-1]
        if self.knots is not None:
            return placing.not_a_knot(_given("knots", self.knots, t0, span, covering=True)), 2
        intervals = placing.default_intervals(count)
        if not 0 < breaks.size <= placing.MOST_CORNERS:
            intervals = max(intervals, breaks.size)
            return placing.following_data(distinct, intervals, np.zeros(0)), 2
        # Jumps within rounding of an end, or of each other, get no corner of their own.
        corners = np.unique(breaks[(breaks > 1e-9 * span) & (breaks < (1 - 1e-9) * span)])
        corners = corners[np.diff(corners, prepend=0) > 1e-9 * span]
        return placing.following_data(distinct, intervals + 4 * breaks.size, corners), 3


def _given(
    name: str, given: int | Sequence[float] | np.ndarray, t0: float, span: float, *, covering: bool
) -> np.ndarray:
    """Times since t0, from a count or from the user's own times."""
    if isinstance(given, int):
        return np.linspace(0, span, given)
    times, slack = np.array(given) - t0, 1e-9 * span
    reaches = abs(times[0]) <= slack and times[-1] >= span - slack
    if not (reaches if covering else times[0] >= -slack and times[-1] <= span + slack):
        raise InputError(
            f"The {name} run from {given[0]:g} to {given[-1]:g}, but must "
            f"{'run from' if covering else 'lie between'} t0 = {t0:g} "
            f"{'to' if covering else 'and'} the last time of the data, {t0 + span:g}. For "
            "experiments with different spans, give a count."
        )
    return times


def _require_enough_points(points: int, coefficients: int) -> None:
    if points < coefficients:
        raise InputError(
            f"With {points} points for {coefficients} coefficients, a spline can meet the equation "
            "at every point whatever the parameters are. Use about twice as many points as knots."
        )


def _combine(nodes: Nodes, first: Leaf, basis: Leaf) -> Array:
    return jnp.sum(basis[:, None] * lax.dynamic_slice_in_dim(nodes, first, basis.size), axis=0)
