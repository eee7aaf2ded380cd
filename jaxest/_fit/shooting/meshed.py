"""A packed problem with all that a descent over its nodes needs."""

import dataclasses
from operator import attrgetter

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import rows_of
from ..._dynamics import calls
from ..._dynamics.outputs import observed_slots
from ..._linalg.products import map_rows
from ..._problem.constraints import StateTerm
from ..._problem.packed import Experiments, PackedProblem
from ..._problem.patches import Patch, patch, patched
from ..._problem.priors import Term
from .data_summary import DataSummary, summarise_data
from .mesh import Mesh, Mesher
from .schedule import WeightSchedule
from .traits import ModelTraits


class MeshedProblem(PackedProblem):
    """Its first leaves are those of the plain problem, so that a patch of that applies to it too."""

    mesh: Mesh
    summary: DataSummary
    schedule: WeightSchedule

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


def with_mesh(
    packed: PackedProblem,
    patches: Patch | None,
    mesher: Mesher,
    traits: ModelTraits,
    schedule: WeightSchedule,
) -> tuple[MeshedProblem, Patch]:
    """The meshed problem; and the patches, with the parts of mesh and summary that differ by item."""
    fields = {field.name: getattr(packed, field.name) for field in dataclasses.fields(packed)}
    mesh = mesher(packed, traits.breaks)
    summary = summarise_data(packed, traits, mesh)
    if not patches:
        return MeshedProblem(**fields, mesh=mesh, summary=summary, schedule=schedule), {}

    distinct, which = _distinct_rows(patches)
    variants = [patched(packed, rows_of(patches, row)) for row in distinct]
    timing = patch(packed, lambda p: (p.experiments.t0, p.experiments.times), (0, 0))
    times_differ = timing.keys() & patches.keys()
    meshes = [mesher(variant, traits.breaks) if times_differ else mesh for variant in variants]
    mesh, *meshes = mesh.padded_alike([mesh, *meshes])
    whole = MeshedProblem(**fields, mesh=mesh, summary=summary, schedule=schedule)
    each = [
        jax.tree.leaves((own, summarise_data(variant, traits, own)))
        for variant, own in zip(variants, meshes)
    ]
    patches, shared = dict(patches), patch(whole, attrgetter("mesh", "summary"), (mesh, summary))
    for position, stack in zip(shared, map(np.stack, zip(*each))):
        if not np.array_equal(
            stack, np.broadcast_to(shared[position], stack.shape), equal_nan=True
        ):
            patches[position] = stack[which]
    return whole, patches


def _distinct_rows(patches: Patch) -> tuple[np.ndarray, np.ndarray]:
    """One item with each distinct patch, and each item's position among those."""
    keys, seen = (b"".join(leaf.tobytes() for leaf in row) for row in zip(*patches.values())), {}
    which = np.array([seen.setdefault(key, len(seen)) for key in keys])
    return np.unique(which, return_index=True)[1], which
