"""Some starts of one problem, and the batches of descents that can be run from them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._arrays import rows_of
from ..._batch import Batch
from ..._batch.fingerprint import ITEMS
from ..._optimise.trust_region import TrustRegion
from ..._problem.packed import PackedProblem
from ..._problem.patches import Patch
from ..search import End, Start, minimise
from ..single_shooting.choice import cost_for
from .cost import PenaltyCost
from .descent import MeshDescent, Path
from .mesh import Mesher
from .meshed import MeshedProblem, with_meshes
from .schedule import WeightSchedule
from .segments import SegmentMesher
from .spline_mesher import SplineMesher
from .traits import ModelTraits


class Discretisation(NamedTuple):
    """How to lay either kind of mesh over a problem."""

    traits: ModelTraits
    splines: SplineMesher
    segments: SegmentMesher


@dataclasses.dataclass(frozen=True)
class ShootingRun:
    packed: PackedProblem
    meshers: Discretisation
    starts: Start
    batch: Batch
    max_iterations: int

    def part(self, rows: np.ndarray, name: str, x: np.ndarray | None = None) -> "ShootingRun":
        """Some of the starts, for a further batch. They move to `x`, which has a row for all."""
        starts = self.starts if x is None else self.starts._replace(x=x)
        return dataclasses.replace(self, starts=rows_of(starts, rows), batch=self.batch.stage(name))

    def meshed(self, mesher: Mesher, schedule: WeightSchedule) -> tuple[MeshedProblem, Patch]:
        return with_meshes(self.packed, self.starts, mesher, self.meshers.traits, schedule)

    def descend(self, packed: MeshedProblem, patches: Patch) -> Path:
        signature = packed.schedule, packed.mesh.node_times, packed.mesh.defect_nodes
        optimiser = MeshDescent(np.asarray(self.max_iterations), signature)
        batch = self.batch
        if self.meshers.splines.timing is not None and not packed.mesh.integrates:
            # Earlier releases gave such splines other corners, so their descents are run again.
            computed = (*batch.computed, ITEMS, "method")
            batch = dataclasses.replace(batch, computed=computed, corrected=True)
        return minimise(PenaltyCost, packed, optimiser, Start(self.starts.x, patches), batch)

    def single_shooting(self, max_iterations: float = np.inf) -> End:
        optimiser = TrustRegion(np.asarray(min(self.max_iterations, max_iterations)))
        return End(
            *minimise(cost_for(self.packed), self.packed, optimiser, self.starts, self.batch)
        )
