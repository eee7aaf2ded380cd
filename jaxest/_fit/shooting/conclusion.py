"""Examines where a start finished: its likelihood, its curves, and how it got there."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._derivatives import CONTROLLED
from ..._dynamics import calls
from ..._integrate.status import Solution
from ..._problem.evaluate import Evaluation, evaluate, trying_explicit_first, with_settings
from ..._problem.objective import Objective
from ..._problem.packed import Experiments, PackedProblem
from ..._simulate.outputs import solve_along
from ..methods import Conclusion
from .condensed import EXACT_WEIGHT, evaluate_on_mesh
from .descent import meshed
from .knots import spline_at
from .polish import SENSITIVE, Last
from .result import ShootingDetails
from .routes import route
from .segments import Restarted, SegmentRule
from .splines import SplineRule
from .survey import Survey

_FINISHERS = {Last.SPLINES: "splines", Last.SEGMENTS: "multiple shooting"}
_UNPOLISHED_WEIGHT = 1e4
_FAR = 0.25


class _Curves(NamedTuple):
    times: np.ndarray
    solution: np.ndarray
    splines: np.ndarray | None
    spline_solution: np.ndarray | None
    restarted: bool


@dataclasses.dataclass(frozen=True)
class Examination:
    packed: Any
    survey: Survey
    spline_rule: SplineRule
    segment_rule: SegmentRule
    best: Any
    """One row of a `Finish`."""

    def evaluation(self) -> tuple[Evaluation, bool]:
        """The likelihood and its Jacobian, and whether they are those of the real model."""
        best, values = self.best, self._natural(self.best.x)
        if best.last == Last.SEGMENTS:
            return self._on_mesh(self.segment_rule, best.segments, EXACT_WEIGHT), True
        found = evaluate(self.packed, values)
        failed = np.any(found.outcome.status) or not np.isfinite(found.nll)
        if best.last == Last.SPLINES and failed:
            return self._on_mesh(self.spline_rule, best.splines, _UNPOLISHED_WEIGHT), False
        return found, True

    def conclusion(self, problem: Objective, continuous: bool) -> Conclusion:
        evaluation, real = self.evaluation()
        details = self._details(problem, evaluation)
        warnings = tuple(self._warnings(details, real))
        return Conclusion(evaluation, self._description(continuous), details, warnings)

    def _description(self, continuous: bool) -> str:
        last, joined = Last(self.best.last), self.best.segments.iterations > 0
        name = "continuous shooting" if continuous else "multiple shooting"
        if last == Last.SINGLE_FROM_START:
            return f"single shooting, which did better from this start than {name}"
        if continuous:
            finisher = _FINISHERS.get(last, "single shooting")
            return (
                f"{name}, {'not polished' if last == Last.SPLINES else f'polished by {finisher}'}"
            )
        seeded = ", started from splines" if self.best.splines.iterations and joined else ""
        return name + seeded + (", finished in one segment" if last == Last.SINGLE else "")

    def _warnings(self, details: ShootingDetails, real: bool) -> Iterator[str]:
        if not real:
            yield (
                "The model cannot be solved over the data at these estimates, so the likelihood, "
                "residuals and errors are those of the splines. Polish, or raise the weight."
            )
        elif self.best.last == Last.SPLINES:
            far = details.restarted or not max((details.spline_distance or {}).values()) < _FAR
            yield (
                "The estimates were not polished, so they are not the likelihood's optimum, and "
                "their errors are rough."
                + far
                * " The likelihood is that of one solve from t0, which strays from the splines."
            )
        elif self.best.last == Last.SEGMENTS and details.growth > SENSITIVE:
            yield (
                f"The solution magnifies a change of its initial state {details.growth:.2g} times. "
                "The likelihood is that of the joined segments in `fit.details`; one solve from t0, "
                "as by `simulate` or `problem.nll`, may stray from them."
            )

    def _details(self, problem: Objective, evaluation: Evaluation) -> ShootingDetails:
        best, curves = self.best, self._curves()
        states = calls.state_names(problem.model)
        joined, splined = best.segments.iterations > 0, curves.splines is not None
        estimates = dict(zip(problem.parameters, self._natural(best.splines.x).tolist()))
        mesh, weight = self._splines, float(best.splines.weight)
        if not self.spline_rule.by_gaps:  # Back to the paper's λ.
            weight *= np.sum(mesh.quadrature) * len(states) / np.sum(self.packed.likelihood.present)
        return ShootingDetails(
            finished_by=_FINISHERS.get(Last(best.last), "single shooting"),
            growth=float((best.segments if joined else best.splines).growth),
            knots=mesh.edges.shape[1] + 2 * (self.spline_rule.knots is not None)
            if splined
            else None,
            points=mesh.times.shape[1] if splined else None,
            weight=float(weight) if splined else None,
            spline_estimates=estimates if splined else None,
            spline_distance=dict(zip(states, _distances(curves))) if splined else None,
            segments=best.segments.nodes.shape[1] - 1 if joined else None,
            largest_jump=float(best.segments.defect) if joined else None,
            states=states,
            experiments=tuple(experiment.label for experiment in problem.experiments),
            time_name=problem.data.time_name,
            _measured=self._measured(problem, evaluation),
            **curves._asdict(),
        )

    def _measured(self, problem: Objective, evaluation: Evaluation) -> dict[str, np.ndarray]:
        measured, outputs = problem.measurements, calls.output_names(self.packed.layout)
        return {
            "experiment": measured.experiment,
            "time": measured.time,
            "output": np.array(outputs, dtype=object)[measured.output],
            "state": self.survey.shown_state[measured.output],
            "observed": measured.value,
            "spline": self.best.splines.signals[..., 0][problem.cells],
            "solution": np.asarray(evaluation.signals)[..., 0][problem.cells],
        }

    def _curves(self) -> _Curves:
        best, t0 = self.best, self.packed.experiments.t0
        splined = best.splines.iterations > 0 and np.isfinite(best.splines.objective)
        sensitive = best.last == Last.SEGMENTS or (splined and best.splines.growth > SENSITIVE)
        cuts = np.asarray(self.segment_rule(self.packed, self.survey.breaks).node_times)
        count = max(6, 400 // cuts.shape[1])
        since = np.linspace(cuts[:, :-1], cuts[:, 1:], count, axis=-1)
        flat = since.reshape(len(since), -1)

        def solved(x: np.ndarray, nodes: np.ndarray | None) -> np.ndarray:
            times = (flat[:, None] if nodes is None else since) + t0[:, None, None]
            packed = with_settings(self.packed, derivatives=CONTROLLED)
            found = trying_explicit_first(_solve, packed, self._natural(x), times, nodes)
            return np.asarray(found.states).reshape(*flat.shape, -1)

        splines = of_splines = None
        if splined:
            splines = np.array(list(map(spline_at, self._splines.edges, best.splines.nodes, flat)))
            of_splines = solved(best.splines.x, splines[:, ::count] if sensitive else None)
        solution = solved(
            best.x, best.segments.nodes[:, :-1] if best.last == Last.SEGMENTS else None
        )
        return _Curves(
            flat + t0[:, None], solution, splines, of_splines, bool(sensitive and splined)
        )

    @functools.cached_property
    def _splines(self) -> Any:
        return self.spline_rule(self.packed, self.survey.breaks)

    def _on_mesh(self, rule: Any, path: Any, weight: float) -> Evaluation:
        packed = meshed(self.packed, None, rule, self.survey, route(weight))[0]
        return evaluate_on_mesh(packed, self._natural(path.x), path.nodes, weight)

    def _natural(self, x: np.ndarray) -> np.ndarray:
        return self.packed.box.to_natural(np.asarray(x))


def _distances(curves: Any) -> list[float]:
    """Infinite where the solution does not exist over the whole span."""
    spread = np.std(curves.splines, axis=(0, 1)) + 1e-9 * np.max(np.abs(curves.splines), (0, 1))
    with np.errstate(over="ignore"):
        distance = np.sqrt(np.mean((curves.splines - curves.spline_solution) ** 2, axis=(0, 1)))
    return np.where(np.isnan(distance), np.inf, distance / np.where(spread > 0, spread, 1)).tolist()


@eqx.filter_jit
def _solve(packed: PackedProblem, values: Array, times: Array, nodes: Array | None) -> Solution:
    """The states in each experiment and segment: from its node, or else from the initial state."""

    def one(own: tuple[Experiments, Array, Array | None]) -> Solution:
        experiment, times, nodes = own
        system = packed.system(experiment, packed.local(experiment, values))

        def segment(own: tuple[Array, Array]) -> Solution:
            times, state = own
            return solve_along(
                Restarted(packed.layout, system.arrays, times[0], state), times, packed.settings
            )

        return lax.map(
            segment, (times, calls.initial_state(system.model)[None] if nodes is None else nodes)
        )

    return lax.map(one, (packed.experiments, times, nodes))
