"""Some starts of one problem, and the batches of descents that can be run from them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._arrays import rows_of
from ..._batch import Batch
from ..._batch.fingerprint import ITEMS
from ..._optimise.cost import Stop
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
    positions: np.ndarray
    """Of these starts among all."""
    unfinished: np.ndarray
    """A mask of all the starts, which the parts share: where time was lacking for some descent."""

    def rows_to_continue(self, wanted: np.ndarray) -> np.ndarray:
        """The rows in this mask, for a further descent; or none if the time has run out."""
        if self.batch.deadline.has_cut_short:
            self.unfinished[self.positions[wanted]] = True
            return np.zeros(0, int)
        return np.flatnonzero(wanted)

    def part(self, rows: np.ndarray, name: str, x: np.ndarray | None = None) -> "ShootingRun":
        """Some of the starts, for a further batch. They move to `x`, which has a row for all."""
        starts = self.starts if x is None else self.starts._replace(x=x)
        starts, positions = rows_of((starts, self.positions), rows)
        batch = self.batch.stage(name)
        return dataclasses.replace(self, starts=starts, batch=batch, positions=positions)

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
        paths = minimise(PenaltyCost, packed, optimiser, Start(self.starts.x, patches), batch)
        self._note_unfinished(paths.stop)
        return paths

    def single_shooting(self, max_iterations: float = np.inf) -> End:
        optimiser = TrustRegion(np.asarray(min(self.max_iterations, max_iterations)))
        ends = minimise(cost_for(self.packed), self.packed, optimiser, self.starts, self.batch)
        self._note_unfinished(ends.stop)
        return End(*ends)

    def _note_unfinished(self, stops: np.ndarray) -> None:
        self.unfinished[self.positions[stops == Stop.OUT_OF_TIME]] = True
