"""The states as short solves. A node is a segment's first state, and a defect is the jump there."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._dynamics import doses
from ..._dynamics.outputs import increment_mask
from ..._dynamics.system import ModelSystem, State
from ..._dynamics.times import time_tolerance
from ..._integrate.status import Solution
from ..._linalg.products import crossprod
from ..._problem.packed import PackedProblem
from .mesh import Leaf, LocalProblem, Mesh, MeshValues, Nodes, Windowed

_MOST_SINGLE_GAP_SEGMENTS = 128
_MOST_GAPS_IN_A_SEGMENT = 4


class RestartedSystem(ModelSystem):
    """The model, from a given state at its t0."""

    state: Array
    passed: Array
    """See `resumes_after`."""

    @property
    def resumes_after(self) -> Array:
        return self.passed

    def initial(self) -> State:
        return self.at_state(self.state)


def passed_before(starts: Float[Array, " segments"]) -> Float[Array, " segments"]:
    """For each segment, the time up to which the one before has passed doses and switches.

    The tolerance is that segment's own, so that whatever lies at a node is passed exactly once.
    """
    tolerance = time_tolerance(jnp.abs(starts[:-1]) + jnp.diff(starts))
    return jnp.concatenate([jnp.array([-jnp.inf]), starts[1:] + tolerance])


class Segments(Mesh):
    integrates = True
    window = 2

    times: Float[Leaf, "*experiments segments slots"]
    """Each segment's start, its times of observation, and its end, repeated as padding."""
    point_nodes: Int[Leaf, "*experiments points"]
    point_slots: Int[Leaf, "*experiments points"]
    anticipates: bool = eqx.field(static=True, default=False)
    """Whether the unknowns may move a bolus across a node. See `offsets`."""

    def offsets(self, system: ModelSystem) -> Nodes | None:
        """A share of each bolus ahead of a node, which grows to all of it as the bolus comes near.

        The state at a node jumps when a bolus moves across it, and a descent would stall there.
        With this share added, the node changes continuously, and stays positive if the state does.
        """
        if not self.anticipates:
            return None
        times = jnp.append(self.times[:, 0], self.times[-1, -1])
        lengths = jnp.diff(times, append=times[-1])
        lengths = jnp.where(lengths > 0, lengths, jnp.max(lengths) + (jnp.max(lengths) == 0))
        breaks = doses.break_times(system, padded=False)[None, :]
        shares = 1 - (breaks - times[:, None]) / lengths[:, None]
        is_ahead = (breaks > passed_before(times)[:, None]) & (shares > 0)
        is_ahead &= np.arange(times.size)[:, None] > 0  # The first node is the initial state.
        return crossprod(jnp.where(is_ahead, shares, 0).T, doses.changes(system, 0.0)[0])

    def evaluate(self, local: LocalProblem, sizes: Array, nodes: Nodes) -> MeshValues:
        count, unknowns = nodes.shape[1], local.values.size
        by_local, offsets = jax.jacfwd(
            lambda values: (self.offsets(local.system(values)),) * 2, has_aux=True
        )(local.values)
        nodes = nodes if offsets is None else nodes - offsets
        columns, outcome = self._solve(local, sizes, nodes)
        states = columns[:, :, 0]
        integrated = columns.shape[2] - 1 - count
        units = jnp.concatenate([sizes[unknowns:], sizes[:integrated]])
        tangents = jnp.swapaxes(columns[:, :, 1:], 2, 3) / units[None, None, None, :]

        # The columns are by a segment's own node, by the next node, and by the local unknowns.
        def jacobian(first: Leaf, tangents: Array, by_next: Array) -> Array:
            by_next = jnp.broadcast_to(by_next[None], (len(tangents), count, count))
            by_nodes = jnp.concatenate([tangents[..., :count], by_next], axis=2)
            direct = jnp.pad(tangents[..., count:], ((0, 0), (0, 0), (0, unknowns - integrated)))
            if offsets is not None:
                moves = jnp.concatenate([by_local[first], by_local[first + 1]], axis=1)
                direct -= jnp.sum(by_nodes[..., None] * moves[:, None], axis=2)
            return jnp.concatenate([by_nodes, direct], axis=2)

        def at(slots: Leaf) -> Windowed:
            where = self.point_nodes, slots
            blocks = jacobian(self.point_nodes, tangents[where], jnp.zeros((count, count)))
            return Windowed(self.point_nodes, states[where], blocks)

        jumps = states[:, -1] - nodes[1:]
        by_all = jacobian(self.defect_nodes, tangents[:, -1], -jnp.eye(count))
        defects = Windowed(self.defect_nodes, jumps, by_all)
        counts = increment_mask(local.packed.layout).any()
        earlier = at(jnp.maximum(self.point_slots - 1, 0)) if counts else None
        by_state, status = tangents[:, -1, :, :count], jnp.max(outcome.status)
        return MeshValues(at(self.point_slots), earlier, defects, by_state, status)

    def propagators(self, state_jacobians: Array) -> Array:
        return state_jacobians

    def _solve(self, local: LocalProblem, sizes: Array, nodes: Nodes) -> Solution:
        """Each segment, with tangents along its first state and along the integrated unknowns."""
        packed, experiment, values, _ = local
        count, integrated, unknowns = nodes.shape[1], packed.integrated, values.size
        arrays = local.system(values).arrays
        moves = experiment.assignment.directions(packed.layout, sizes[:unknowns])
        moves = jax.tree.map(
            lambda leaf: jnp.concatenate([jnp.zeros((count, *leaf.shape[1:])), leaf[:integrated]]),
            moves,
        )
        shifts = jnp.pad(jnp.diag(sizes[unknowns:]), ((0, integrated), (0, 0)))
        directions = RestartedSystem(packed.layout, moves, None, shifts, None)  # pyright: ignore[reportArgumentType]

        def solve(segment: tuple[Array, Array, Array]) -> Solution:
            times, state, passed = segment
            system = RestartedSystem(packed.layout, arrays, times[0], state, passed)
            settings = packed.settings
            states, outcome = settings.derivatives.linearise(system, directions, times, settings)
            return Solution(system.visible(states.swapaxes(1, 2)), outcome)

        times = jnp.asarray(self.times)
        return lax.map(solve, (times, nodes[:-1], passed_before(times[:, 0])))


@dataclasses.dataclass(frozen=True)
class SegmentMesher:
    """Cuts each experiment at times of observation, with equally many in each segment."""

    segments: int | None = None
    anticipates: bool = False

    @property
    def held(self) -> None:
        return None

    def __call__(self, packed: PackedProblem, x: Leaf | None = None) -> Segments:
        experiments = packed.experiments
        points = experiments.times.shape[1]
        # Short segments are the safest, but each costs a solve of its own.
        plenty = max(min(points, _MOST_SINGLE_GAP_SEGMENTS), points // _MOST_GAPS_IN_A_SEGMENT)
        count = min(self.segments or plenty, points)
        slots = 1 + -(-points // count)
        each = [_cut(*own, count, slots) for own in zip(experiments.t0.tolist(), experiments.times)]
        mesh = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return dataclasses.replace(mesh, anticipates=self.anticipates)


def _cut(t0: float, times: Leaf, count: int, slots: int) -> Segments:
    """An experiment with too few times for `count` segments ends with some of no length."""
    distinct = np.union1d([t0], times)
    gaps = distinct.size - 1
    used = max(min(count, gaps), 1)
    cuts = np.minimum(np.arange(count + 1) * gaps // used, gaps)
    grid = distinct[np.minimum(cuts[:-1, None] + np.arange(slots), cuts[1:, None])]
    position = np.searchsorted(distinct, times)
    segment = np.maximum(np.searchsorted(cuts, position) - 1, 0)
    slot, quadrature = position - cuts[segment], 1 / np.maximum(np.diff(cuts), 1)
    return Segments(distinct[cuts] - t0, quadrature, np.arange(count), grid, segment, slot)
