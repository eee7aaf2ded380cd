"""From a path that nearly obeys the equations to an optimum of the real model."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._arrays import rows_of
from ..._optimise.cost import Stop
from ..._problem.patches import patch, patched
from ..search import End, TrustRegion, search
from .descent import Path, Rule
from .knots import spline_at
from .routes import Work, put_rows, route

SENSITIVE = 1e3
"""Beyond this growth of a small change, one solve from t0 is no sound basis for a fit."""
_SAME = 1e-3
_PATIENCE_FROM_AFAR = 200
_JOINING = route(100, positive=False, settle=False)


class Last(enum.IntEnum):
    """What gave the estimates."""

    SPLINES = 0
    SEGMENTS = 1
    SINGLE = 2
    SINGLE_FROM_START = 3


class Finish(NamedTuple):
    """Where each start ended. It has the fields of `End`."""

    x: Any
    objective: Any
    stop: Any
    iterations: Any
    last: Any
    splines: Path
    segments: Path
    """A path that was not taken has no iterations."""

    @classmethod
    def of(cls, last: Last, splines: Path, segments: Path) -> "Finish":
        path = splines if last == Last.SPLINES else segments
        copies = [np.array(leaf) for leaf in path[:4]]
        return cls(*copies, np.full(len(path.x), int(last)), splines, segments)  # pyright: ignore

    def take(self, rows: np.ndarray, ends: Any, wanted: np.ndarray, last: Any) -> None:
        """Count the work of these further ends, and adopt those that are wanted."""
        self.iterations[rows] += ends.iterations
        put_rows(self[:3], rows[wanted], rows_of(ends[:3], wanted))
        self.last[rows[wanted]] = np.broadcast_to(last, wanted.shape)[wanted]


def untaken(work: Work, rule: Rule, like: Path) -> Path:
    """Blank paths, in the shape of those on this rule's mesh."""
    nodes = rule(work.packed, work.survey.breaks).node_times.shape
    blank = jax.tree.map(np.zeros_like, like)
    return blank._replace(nodes=np.zeros((len(like.x), *nodes, like.nodes.shape[-1])))


def polish_splines(
    work: Work, finish: Finish, splines: Rule, segments: Rule, *, single: bool, multiple: bool
) -> None:
    """By single shooting where that is sound and succeeds, and else by multiple shooting."""
    paths: Any = finish.splines
    pending = ~np.isnan(paths.objective)
    finish.objective[:] = np.nan  # That of the splines does not compare with the real model's.
    finish.stop[pending] = Stop.STALLED
    rows = np.flatnonzero(pending & ((paths.growth < SENSITIVE) | (not multiple)))
    if single and rows.size:
        ends = shoot(work.part(rows, "polish", paths.x))
        finish.take(rows, ends, np.ones(rows.size, dtype=bool), Last.SINGLE)
        # Splines fit a little better than any solution can, since they may stray from it.
        slack = 3 + 0.05 * np.sum(work.packed.likelihood.present)
        near = ends.objective < paths.likelihood[rows] + slack
        pending[rows] = ~((ends.stop == Stop.CONVERGED) & near)
    if multiple and (rows := np.flatnonzero(pending)).size:
        joined = _join(work.part(rows, "join", paths.x), paths.nodes[rows], splines, segments)
        put_rows(finish.segments, rows, joined)
        better = ~(finish.objective[rows] < joined.objective + _SAME) & ~np.isnan(joined.objective)
        finish.take(rows, joined, better, Last.SEGMENTS)
        if single:
            polish_segments(work, finish)


def polish_segments(work: Work, finish: Finish) -> None:
    """Where one solve is as good as the segments, end with it: it is continuous to the last digit."""
    rows = np.flatnonzero(
        (finish.last == Last.SEGMENTS)
        & (finish.segments.growth < SENSITIVE)
        & ~np.isnan(finish.objective)
    )
    if rows.size:
        ends = shoot(work.part(rows, "finish", finish.x))
        settled = (finish.stop[rows] == Stop.CONVERGED) | (ends.stop != Stop.CONVERGED)
        wanted = ends.objective < finish.objective[rows] + np.where(settled, 10 * _SAME, np.inf)
        finish.take(rows, ends, wanted, Last.SINGLE)


def try_single_shooting(work: Work, finish: Finish, rows: np.ndarray) -> None:
    """The last resort, for a model that no mesh suits: it must not do worse than the plain method."""
    if rows.size:
        ends = shoot(work.part(rows, "single shooting"), _PATIENCE_FROM_AFAR)
        better = ~(finish.objective[rows] < ends.objective + _SAME) & ~np.isnan(ends.objective)
        finish.take(rows, ends, better, Last.SINGLE_FROM_START)


def shoot(work: Work, most: int | None = None) -> End:
    iterations = np.asarray(min(work.max_iterations, most or work.max_iterations))
    return search(work.packed, TrustRegion(iterations), work.starts, work.batch)


def _join(work: Work, coefficients: np.ndarray, splines: Rule, segments: Rule) -> Path:
    """Multiple shooting, from the states of the splines."""
    packed, patches = work.meshed(segments, _JOINING)
    guesses, meshes = [], None
    for row, own in enumerate(coefficients):
        if meshes is None or work.starts.patch:
            variant = patched(work.packed, rows_of(work.starts.patch, row))
            meshes: Any = [rule(variant, work.survey.breaks) for rule in (splines, segments)]
        guesses.append(list(map(spline_at, meshes[0].edges, own, meshes[1].node_times)))
    guide = np.array(guesses), np.full(work.starts.x.shape, np.nan)
    return work.descend(
        packed, patches | patch(packed, lambda f: (f.plan.guess, f.plan.pinned), guide)
    )
