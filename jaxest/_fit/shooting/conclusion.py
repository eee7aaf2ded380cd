"""Examines where a start finished: its likelihood, its curves, and how it got there."""

import dataclasses
from collections.abc import Iterator
from itertools import compress

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._dynamics import calls
from ..._dynamics.equations import equations_of
from ..._errors import listing
from ..._integrate.status import Solution
from ..._problem.evaluate import Evaluation, evaluate, trying_explicit_first
from ..._problem.objective import Objective
from ..._problem.packed import Experiments, PackedProblem
from ..._simulate.outputs import solve_along
from ..methods import Conclusion
from .condensed import evaluate_on_mesh
from .descent import Path
from .knots import spline_at
from .mesh import Leaf, Mesh
from .meshed import with_mesh
from .polish import SENSITIVE, Finisher, PathsTaken
from .restarts import rising_weight
from .result import ShootingDetails
from .run import Discretisation
from .segments import RestartedSystem, passed_before
from .splines import Splines
from .timetable import MOST_SWITCHES, timing_unknowns

_FINISHER_NAMES = {Finisher.SPLINES: "splines", Finisher.SEGMENTS: "multiple shooting"}
# The weight of the defects in the standard errors. Joined segments obey the equations, so theirs
# stands for infinity. Splines have an error of their own, which such a weight would magnify.
_SEGMENT_WEIGHT = 1e11
_SPLINE_WEIGHT = 1e4
"""The weight of the equations when the likelihood has to be evaluated on the splines."""
_FAR = 0.25
"""A solution has strayed from its spline at this share of the state's spread."""
_CURVE_POINTS = 400


@dataclasses.dataclass(frozen=True)
class ShootingEnd:
    """Where one start ended, and the paths that it took."""

    packed: PackedProblem
    meshers: Discretisation
    x: np.ndarray
    paths: PathsTaken

    @property
    def finisher(self) -> Finisher:
        return Finisher(int(self.paths.finisher))

    def evaluation(self) -> tuple[Evaluation, bool]:
        """The likelihood and its Jacobian, and whether they are those of the real model."""
        if self.finisher == Finisher.SEGMENTS:
            mesh = dataclasses.replace(self.meshers.segments, anticipates=False)(self.packed)
            return self._on_mesh(mesh, self.paths.segments, _SEGMENT_WEIGHT), True
        found = evaluate(self.packed, self._natural(self.x))
        failed = np.any(found.outcome.status) or not np.isfinite(found.nll)
        if self.finisher == Finisher.SPLINES and failed:
            return self._on_mesh(self._splines(), self.paths.splines, _SPLINE_WEIGHT), False
        return found, True

    def conclusion(self, objective: Objective, continuous: bool) -> Conclusion:
        evaluation, real = self.evaluation()
        details = self._details(objective, evaluation)
        warnings = (*self._warnings(details, real), *self._unfollowed_switches(objective))
        return Conclusion(evaluation, self._description(details, continuous), details, warnings)

    def _description(self, details: ShootingDetails, continuous: bool) -> str:
        name = "continuous shooting" if continuous else "multiple shooting"
        if self.finisher == Finisher.SINGLE_FROM_START:
            return f"single shooting, which did better from this start than {name}"
        if self.finisher == Finisher.SPLINES:
            return f"{name}, not polished"
        if continuous:
            return f"{name}, polished by {details.finished_by}"
        if self.paths.splines.iterations and self.paths.segments.iterations:
            name += ", started from splines"
        return f"{name}, finished in one segment" if self.finisher == Finisher.SINGLE else name

    def _warnings(self, details: ShootingDetails, real: bool) -> Iterator[str]:
        if not real:
            yield (
                "The model cannot be solved over the data at these estimates, so the likelihood, "
                "residuals and errors are those of the splines. Polish, or raise the weight."
            )
        elif self.finisher == Finisher.SPLINES:
            far = details.restarted or not max((details.spline_distance or {}).values()) < _FAR
            strays = " The likelihood is that of one solve from t0, which strays from the splines."
            yield (
                "The estimates were not polished, so they are not the likelihood's optimum, and "
                f"their errors are rough.{strays if far else ''}"
            )
        elif self.finisher == Finisher.SEGMENTS and details.growth > SENSITIVE:
            yield (
                f"The solution magnifies a change of its initial state {details.growth:.2g} times. "
                "The likelihood is that of the joined segments in `fit.details`; one solve from t0, "
                "as by `simulate` or `problem.nll`, may stray from them."
            )

    def _unfollowed_switches(self, objective: Objective) -> Iterator[str]:
        """What the corners of unpolished splines do not allow for."""
        timing, switches = self.meshers.splines.timing, equations_of(self.packed.layout).switches
        if self.finisher != Finisher.SPLINES or timing is None or switches is None:
            return
        advice = "so the estimates may be far off. Leave the polish on."
        if not all(table.is_complete for table in timing.timetables(self.packed)):
            yield f"The splines ignore switches if there are over {MOST_SWITCHES:,}, {advice}"
        if switches.watched:
            yield f"Splines cannot follow a switch that depends on the state, {advice}"
        elif names := list(compress(objective.parameters, timing_unknowns(self.packed))):
            yield (
                f"The corners of the splines stay where the model's own value of {listing(names)} "
                f"puts them. A brief pulse may then be missed, {advice}"
            )

    def _details(self, objective: Objective, evaluation: Evaluation) -> ShootingDetails:
        _, splines, segments = self.paths
        joined = segments.iterations > 0
        cuts = self.meshers.segments(self.packed).node_times
        count = max(6, _CURVE_POINTS // cuts.shape[1])
        grid = np.linspace(cuts[:, :-1], cuts[:, 1:], count, axis=-1)
        nodes = segments.nodes[:, :-1] if self.finisher == Finisher.SEGMENTS else None
        details = ShootingDetails(
            finished_by=_FINISHER_NAMES.get(self.finisher, "single shooting"),
            growth=float((segments if joined else splines).growth),
            segments=segments.nodes.shape[1] - 1 if joined else None,
            largest_jump=float(segments.defect) if joined else None,
            states=calls.state_names(objective.model),
            experiments=tuple(objective.labels),
            times=grid.reshape(len(grid), -1) + np.asarray(self.packed.experiments.t0)[:, None],
            solution=self._solution(self.x, grid, nodes),
            time_name=objective.data.time_name,
            _measured=self._measured(objective, evaluation),
        )
        if splines.iterations > 0 and np.isfinite(splines.objective):
            return self._with_splines(details, objective, grid)
        return details

    def _with_splines(
        self, details: ShootingDetails, objective: Objective, grid: np.ndarray
    ) -> ShootingDetails:
        path, mesher = self.paths.splines, self.meshers.splines
        mesh, weight = self._splines(), float(path.weight)
        if not mesher.by_gaps:  # Back to the paper's λ.
            values = np.sum(self.packed.likelihood.present)
            weight *= np.sum(mesh.quadrature) * len(details.states) / values
        curves = np.array(list(map(spline_at, mesh.edges, path.nodes, grid.reshape(len(grid), -1))))
        restarted = bool(self.finisher == Finisher.SEGMENTS or path.growth > SENSITIVE)
        # The first segment gives any dose at t0 itself, so it starts before that.
        nodes = np.concatenate([path.nodes[:, :1], curves[:, :: grid.shape[2]][:, 1:]], axis=1)
        solution = self._solution(path.x, grid, nodes if restarted else None)
        return dataclasses.replace(
            details,
            knots=mesh.edges.shape[1] + (0 if mesher.knots is None else 2),  # See `not_a_knot`.
            points=mesh.times.shape[1],
            weight=float(weight),
            spline_estimates=dict(zip(objective.parameters, self._natural(path.x).tolist())),
            spline_distance=dict(zip(details.states, _distances(curves, solution))),
            splines=curves,
            spline_solution=solution,
            restarted=restarted,
        )

    def _measured(self, objective: Objective, evaluation: Evaluation) -> dict[str, np.ndarray]:
        measured = objective.measurements
        return objective.measurement_table() | {
            "experiment": measured.experiment,
            "state": self.meshers.traits.shown_state[measured.output],
            "observed": measured.value,
            "spline": np.asarray(self.paths.splines.signals)[..., 0][objective.cells],
            "solution": objective.means(evaluation),
        }

    def _solution(self, x: Leaf, grid: np.ndarray, nodes: Leaf | None) -> np.ndarray:
        """The states at times since t0, given by experiment and segment. See `_solve` for `nodes`."""
        grid = grid.reshape(len(grid), 1, -1) if nodes is None else grid
        times = grid + np.asarray(self.packed.experiments.t0)[:, None, None]
        found = trying_explicit_first(_solve, self.packed, self._natural(x), times, nodes)
        return np.asarray(found.states).reshape(len(grid), grid[0].size, -1)

    def _splines(self) -> Splines:
        """Those of the path. Their size was chosen to suit all the starts of its batch."""
        path = self.paths.splines
        mesher = dataclasses.replace(self.meshers.splines, intervals=path.nodes.shape[1] - 3)
        return mesher(self.packed, path.x)

    def _on_mesh(self, mesh: Mesh, path: Path, weight: float) -> Evaluation:
        packed = with_mesh(self.packed, mesh, self.meshers.traits, rising_weight(weight))
        return evaluate_on_mesh(packed, self._natural(path.x), path.nodes, weight)

    def _natural(self, x: Leaf) -> np.ndarray:
        return self.packed.box.to_natural(np.asarray(x))


def _distances(splines: np.ndarray, solution: np.ndarray) -> list[float]:
    """Infinite where the solution does not exist over the whole span."""
    spread = np.std(splines, axis=(0, 1)) + 1e-9 * np.max(np.abs(splines), (0, 1))
    with np.errstate(over="ignore"):
        distance = np.sqrt(np.mean((splines - solution) ** 2, axis=(0, 1)))
    return np.where(np.isnan(distance), np.inf, distance / np.where(spread > 0, spread, 1)).tolist()


@eqx.filter_jit
def _solve(packed: PackedProblem, values: Array, times: Array, nodes: Array | None) -> Solution:
    """The states in each experiment and segment: from its node, or else from the initial state."""

    def one(own: tuple[Experiments, Array, Array | None]) -> Solution:
        experiment, times, nodes = own
        system = packed.system(experiment, packed.local(experiment, values))

        def segment(own: tuple[Array, Array, Array]) -> Solution:
            times, state, passed = own
            restarted = RestartedSystem(packed.layout, system.arrays, times[0], state, passed)
            return solve_along(restarted, times, packed.settings)

        nodes = calls.initial_state(system.model)[None] if nodes is None else nodes
        return lax.map(segment, (times, nodes, passed_before(times[:, 0])))

    return lax.map(one, (packed.experiments, times, nodes))
