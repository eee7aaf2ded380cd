"""From a path that nearly obeys the equations to an optimum of the real model.

Each function improves some rows of an `End` in place. Its `details` are a `PathsTaken`.
"""

import enum
from operator import attrgetter
from typing import NamedTuple

import jax
import numpy as np

from ..._arrays import rows_of
from ..._optimise.cost import Stop
from ..._problem.patches import patch
from ..result import SAME_OPTIMUM
from ..search import End, put_rows
from .descent import Path
from .knots import spline_at
from .mesh import Mesher
from .meshed import distinct_meshes
from .restarts import BETTER_SCORE, best_paths, rising_weight
from .run import ShootingRun
from .schedule import LIKELIHOOD_WEIGHT, WeightSchedule

SENSITIVE = 1e3
"""Beyond this growth of a small change, one solve from t0 is no sound basis for a fit."""
_LAST_RESORT_ITERATIONS = 200
"""The most iterations of plain single shooting, which is tried from a start that ended in doubt."""
_JOINING = rising_weight(LIKELIHOOD_WEIGHT, positive=False, nodes_first=False)
"""Segments that start from fitted splines are already near a solution."""


class Finisher(enum.IntEnum):
    """What gave the estimates."""

    SPLINES = 0
    SEGMENTS = 1
    SINGLE = 2
    SINGLE_FROM_START = 3


class PathsTaken(NamedTuple):
    """A path that was not taken has no iterations."""

    finisher: np.ndarray
    splines: Path
    segments: Path


def fit_splines(run: ShootingRun, only: WeightSchedule | None = None) -> End:
    paths = best_paths(run, run.meshers.splines, only)
    finisher = np.full(len(paths.x), int(Finisher.SPLINES))
    details = PathsTaken(finisher, paths, _not_taken(run, run.meshers.segments, paths))
    return End(*map(np.array, paths[:4]), details=details)


def fit_segments(run: ShootingRun) -> End:
    paths = best_paths(run, run.meshers.segments)
    finisher = np.full(len(paths.x), int(Finisher.SEGMENTS))
    details = PathsTaken(finisher, _not_taken(run, run.meshers.splines, paths), paths)
    return End(*map(np.array, paths[:4]), details=details)


def polish_splines(run: ShootingRun, ends: End, *, single: bool, multiple: bool) -> None:
    """By single shooting where that is sound and succeeds, and else by multiple shooting."""
    paths = ends.details.splines
    pending = ~np.isnan(paths.objective)
    ends.objective[:] = np.nan  # That of the splines does not compare with the real model's.
    ends.stop[pending] = Stop.STALLED
    rows = run.rows_to_continue(pending & ((paths.growth < SENSITIVE) | (not multiple)))
    if single and rows.size:
        found = run.part(rows, "polish", paths.x).single_shooting()
        _adopt(ends, rows, found, np.ones(rows.size, dtype=bool), Finisher.SINGLE)
        # Splines fit a little better than any solution can, since they may stray from it.
        slack = 3 + 0.05 * np.sum(run.packed.likelihood.present)
        near = found.objective < paths.likelihood[rows] + slack
        pending[rows] = ~((found.stop == Stop.CONVERGED) & near)
    if multiple and (rows := run.rows_to_continue(pending)).size:
        joined = _segments_from_splines(run.part(rows, "join", paths.x), paths.nodes[rows])
        put_rows(ends.details.segments, rows, joined)
        _adopt(ends, rows, joined, _improves(joined, ends, rows), Finisher.SEGMENTS)
        if single:
            polish_segments(run, ends)


def polish_segments(run: ShootingRun, ends: End) -> None:
    """Where one solve is as good as the segments, end with it: it is continuous to the last digit."""
    finisher, _, paths = ends.details
    sound = (finisher == Finisher.SEGMENTS) & (paths.growth < SENSITIVE) & ~np.isnan(ends.objective)
    if (rows := run.rows_to_continue(sound)).size:
        found = run.part(rows, "finish", ends.x).single_shooting()
        # Segments that have not converged may owe a lower objective to their jumps.
        comparable = (ends.stop[rows] == Stop.CONVERGED) | (found.stop != Stop.CONVERGED)
        limit = ends.objective[rows] + np.where(comparable, 10 * SAME_OPTIMUM, np.inf)
        _adopt(ends, rows, found, found.objective < limit, Finisher.SINGLE)


def restart_from_splines(run: ShootingRun, ends: End, wanted: np.ndarray) -> None:
    """From a poor start, even a short segment may blow up. Splines cannot."""
    if (rows := run.rows_to_continue(wanted)).size:
        run = run.part(rows, "splines")
        found = fit_splines(run)
        polish_splines(run, found, single=False, multiple=True)
        better = found.details.segments.score < BETTER_SCORE * ends.details.segments.score[rows]
        better &= found.details.finisher == Finisher.SEGMENTS
        _adopt(ends, rows, found, better, Finisher.SEGMENTS)
        put_rows(ends.details, rows[better], rows_of(found.details, better))


def try_single_shooting(run: ShootingRun, ends: End, doubtful: np.ndarray) -> None:
    """The last resort, for a model that no mesh suits: it must not do worse than the plain method."""
    if (rows := run.rows_to_continue(doubtful | (ends.stop != Stop.CONVERGED))).size:
        found = run.part(rows, "single shooting").single_shooting(_LAST_RESORT_ITERATIONS)
        _adopt(ends, rows, found, _improves(found, ends, rows), Finisher.SINGLE_FROM_START)


def _improves(found: End | Path, ends: End, rows: np.ndarray) -> np.ndarray:
    """Where `found` has a value, and these rows have none or one that is clearly worse."""
    return ~(ends.objective[rows] < found.objective + SAME_OPTIMUM) & ~np.isnan(found.objective)


def _adopt(
    ends: End, rows: np.ndarray, found: End | Path, wanted: np.ndarray, by: Finisher
) -> None:
    """Count the work of a further descent from these rows, and take its ends where wanted."""
    ends.iterations[rows] += found.iterations
    put_rows(ends[:3], rows[wanted], rows_of(found[:3], wanted))
    ends.details.finisher[rows[wanted]] = by


def _not_taken(run: ShootingRun, mesher: Mesher, like: Path) -> Path:
    """Blank paths, in the shape of those on this mesher's mesh."""
    nodes = mesher(run.packed).node_times.shape
    blank = jax.tree.map(np.zeros_like, like)
    return blank._replace(nodes=np.zeros((len(like.x), *nodes, like.nodes.shape[-1])))


def _segments_from_splines(run: ShootingRun, coefficients: np.ndarray) -> Path:
    """Multiple shooting, with the states of the splines in place of the guess from the data."""
    _, splines, segments = run.meshers
    packed, patches = run.meshed(segments, _JOINING)
    cases, which = distinct_meshes(run.packed, run.starts, splines)
    edges = [splines(*case).edges for case in cases]
    times = [segments(*case).node_times for case in cases]
    guesses = [
        list(map(spline_at, edges[at], own, times[at])) for at, own in zip(which, coefficients)
    ]
    starts = np.array(guesses), np.full(run.starts.x.shape, np.nan)
    patches |= patch(packed, attrgetter("summary.guess", "summary.measured_starts"), starts)
    return run.descend(packed, patches)
