"""A packed problem with all that a descent over its nodes needs."""

import dataclasses
from operator import attrgetter

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._arrays import rows_of
from ..._dynamics import calls
from ..._dynamics.outputs import observed_slots
from ..._linalg.products import map_rows
from ..._problem.constraints import StateTerm
from ..._problem.packed import Experiments, PackedProblem
from ..._problem.patches import Patch, patch, patched
from ..._problem.priors import Term
from ..search import Start
from .data_summary import DataSummary, summarise_data
from .mesh import Leaf, Mesh, Mesher
from .schedule import WeightSchedule
from .traits import ModelTraits


class MeshedProblem(PackedProblem):
    """Its first leaves are those of the plain problem, so that a patch of that applies to it too."""

    mesh: Mesh
    summary: DataSummary
    schedule: WeightSchedule
    held: Bool[Leaf, " unknowns"] | None = None
    """See `Mesher.held`."""

    @property
    def parameter_terms(self) -> list[Term]:
        return [term for term in self.terms if not isinstance(term, StateTerm)]

    @property
    def signals_use_unknowns(self) -> bool:
        """Whether the signals may depend on the unknowns other than through the nodes."""
        experiments = self.experiments
        linked = {*experiments.assignment.linked_slots, *experiments.overrides.linked_slots}
        return self.mesh.integrates or not linked.isdisjoint(observed_slots(self.layout))

    def initial_states(self, values: Array) -> Float[Array, "experiments states"]:
        def initial(experiment: Experiments) -> Array:
            system = self.system(experiment, self.local(experiment, values))
            return calls.initial_state(system.model)

        return map_rows(initial, self.experiments)

    def node_offsets(self, values: Array) -> Float[Array, "experiments nodes states"] | float:
        """See `Mesh.offsets`."""

        def offsets(experiment: Experiments, mesh: Mesh) -> Array | None:
            return mesh.offsets(self.system(experiment, self.local(experiment, values)))

        found = map_rows(offsets, self.experiments, self.mesh)
        return 0.0 if found is None else found


def with_mesh(
    packed: PackedProblem, mesh: Mesh, traits: ModelTraits, schedule: WeightSchedule
) -> MeshedProblem:
    fields = {field.name: getattr(packed, field.name) for field in dataclasses.fields(packed)}
    # Its leaves would shift those of the mesh, by whose positions checkpoints know them.
    del fields["arrow"]
    summary = summarise_data(packed, traits, mesh)
    return MeshedProblem(**fields, mesh=mesh, summary=summary, schedule=schedule)


def with_meshes(
    packed: PackedProblem,
    starts: Start,
    mesher: Mesher,
    traits: ModelTraits,
    schedule: WeightSchedule,
) -> tuple[MeshedProblem, Patch]:
    """The meshed problem; and the patches, with the parts of mesh and summary that differ by item."""
    whole = with_mesh(packed, mesher(packed), traits, schedule)
    whole = dataclasses.replace(whole, held=mesher.held)
    if not starts.patch and mesher.held is None:
        return whole, {}

    cases, on_mesh = distinct_meshes(packed, starts, mesher)
    mesh, *meshes = whole.mesh.padded_alike([whole.mesh, *(mesher(*case) for case in cases)])
    whole, patches = dataclasses.replace(whole, mesh=mesh), dict(starts.patch or {})
    distinct, which = _distinct_rows([on_mesh, *patches.values()])
    each = []
    for row in distinct:
        variant, own = patched(packed, rows_of(patches, row)), meshes[on_mesh[row]]
        each.append(jax.tree.leaves((own, summarise_data(variant, traits, own))))
    shared = patch(whole, attrgetter("mesh", "summary"), (mesh, whole.summary))
    for position, stack in zip(shared, map(np.stack, zip(*each))):
        if not np.array_equal(
            stack, np.broadcast_to(shared[position], stack.shape), equal_nan=True
        ):
            patches[position] = stack[which]
    return whole, patches


def distinct_meshes(
    packed: PackedProblem, starts: Start, mesher: Mesher
) -> tuple[list[tuple[PackedProblem, np.ndarray]], np.ndarray]:
    """The mesher's arguments for each mesh that the starts need, and which each start has."""

    def timing(p: PackedProblem) -> PyTree:
        return p.arrays, p.experiments.t0, p.experiments.times, p.experiments.assignment

    positions, patches = patch(packed, timing, timing(packed)), starts.patch or {}
    held = starts.x[:, [] if mesher.held is None else mesher.held]
    distinct, which = _distinct_rows([held, *(patches[at] for at in patches if at in positions)])
    return [(patched(packed, rows_of(patches, row)), starts.x[row]) for row in distinct], which


def _distinct_rows(arrays: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One item with each distinct row of the arrays, and each item's position among those."""
    keys, seen = (b"".join(leaf.tobytes() for leaf in row) for row in zip(*arrays)), {}
    which = np.array([seen.setdefault(key, len(seen)) for key in keys])
    return np.unique(which, return_index=True)[1], which
