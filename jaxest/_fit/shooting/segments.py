"""The states as short solves. A node is a segment's first state, and a defect is the jump there."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._dynamics.outputs import increment_mask
from ..._dynamics.system import ModelSystem, State
from ..._integrate.status import Solution
from ..._problem.packed import Experiments, PackedProblem
from .mesh import Linear, Mesh, Nodes, Sample

_PLENTY = 128
_MOST_GAPS_IN_A_SEGMENT = 4


class Restarted(ModelSystem):
    """The model, from a given state at its t0."""

    state: Array

    def initial(self) -> State:
        return self.at_state(self.state)


class Segments(Mesh):
    integrates = True

    times: Float[Array, "*experiments segments slots"]
    """Each segment's start, its times of observation, and its end, repeated as padding."""
    point_nodes: Int[Array, "*experiments points"]
    point_slots: Int[Array, "*experiments points"]

    def sample(
        self,
        packed: PackedProblem,
        experiment: Experiments,
        local: Array,
        sizes: Array,
        nodes: Nodes,
    ) -> Sample:
        count = nodes.shape[1]
        columns, outcome = self._solve(packed, experiment, local, sizes, nodes)
        states = columns[:, :, 0]
        integrated = columns.shape[2] - 1 - count
        units = jnp.concatenate([sizes[local.size :], sizes[:integrated]])
        tangents = jnp.swapaxes(columns[:, :, 1:], 2, 3) / units[None, None, None, :]

        def jacobian(tangents: Array, by_next: Array) -> Array:
            by_next = jnp.broadcast_to(by_next[None], (len(tangents), count, count))
            unused = jnp.zeros((len(tangents), count, local.size - integrated))
            blocks = [tangents[..., :count], by_next, tangents[..., count:], unused]
            return jnp.concatenate(blocks, axis=2)

        def at(slots: Array) -> Linear:
            where = self.point_nodes, slots
            blocks = jacobian(tangents[where], jnp.zeros((count, count)))
            return Linear(self.point_nodes, states[where], blocks)

        jumps = states[:, -1] - nodes[1:]
        defects = Linear(self.defect_nodes, jumps, jacobian(tangents[:, -1], -jnp.eye(count)))
        counts = increment_mask(packed.layout).any()
        earlier = at(jnp.maximum(self.point_slots - 1, 0)) if counts else None
        flows = tangents[:, -1, :, :count]
        return Sample(at(self.point_slots), earlier, defects, flows, jnp.max(outcome.status))

    def propagators(self, flows: Array) -> Array:
        return flows

    def _solve(
        self,
        packed: PackedProblem,
        experiment: Experiments,
        local: Array,
        sizes: Array,
        nodes: Nodes,
    ) -> Solution:
        """Each segment, with tangents along its first state and along the integrated unknowns."""
        count, integrated = nodes.shape[1], packed.integrated
        arrays = packed.system(experiment, local).arrays
        moves = experiment.assignment.directions(packed.layout, sizes[: local.size])
        moves = jax.tree.map(
            lambda leaf: jnp.concatenate([jnp.zeros((count, *leaf.shape[1:])), leaf[:integrated]]),
            moves,
        )
        shifts = jnp.pad(jnp.diag(sizes[local.size :]), ((0, integrated), (0, 0)))
        directions = Restarted(packed.layout, moves, None, shifts)  # pyright: ignore

        def solve(segment: tuple[Array, Array]) -> Solution:
            times, state = segment
            system = Restarted(packed.layout, arrays, times[0], state)
            settings = packed.settings
            states, outcome = settings.derivatives.linearise(system, directions, times, settings)
            return Solution(states.swapaxes(1, 2), outcome)

        return lax.map(solve, (self.times, nodes[:-1]))


@dataclasses.dataclass(frozen=True)
class SegmentRule:
    """Cuts each experiment at times of observation, with equally many in each segment."""

    segments: int | None = None

    def __call__(self, packed: PackedProblem, breaks: np.ndarray) -> Segments:
        experiments: Any = packed.experiments
        points = experiments.times.shape[1]
        plenty = max(min(points, _PLENTY), points // _MOST_GAPS_IN_A_SEGMENT)
        count = min(self.segments or plenty, points)
        slots = 1 + -(-points // count)
        each = [_cut(*own, count, slots) for own in zip(experiments.t0, experiments.times)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _cut(t0: float, times: np.ndarray, count: int, slots: int) -> Segments:
    """An experiment with too few times for `count` segments ends with some of no length."""
    distinct = np.union1d([t0], times)
    gaps = distinct.size - 1
    used = max(min(count, gaps), 1)
    cuts = np.minimum(np.arange(count + 1) * gaps // used, gaps)
    grid = distinct[np.minimum(cuts[:-1, None] + np.arange(slots), cuts[1:, None])]
    position = np.searchsorted(distinct, times)
    segment = np.maximum(np.searchsorted(cuts, position) - 1, 0)
    arrays: list[Any] = [distinct[cuts] - t0, 1 / np.maximum(np.diff(cuts), 1), np.arange(count)]
    return Segments(*arrays, grid, segment, position - cuts[segment])  # pyright: ignore
