"""Fits one problem many times over, each time with a patch of its arrays."""

from collections.abc import Iterator

import jax
import numpy as np

from .._arrays import rows_of
from .._batch import Batch
from .._inference.covariance import Inference, infer
from .._optimise.cost import Stop
from .._problem.evaluate import Evaluation
from .._problem.objective import Objective
from .._problem.packed import PackedProblem
from .._problem.patches import Patch, patched
from .lagrangian import search
from .methods import Method
from .result import SAME_OPTIMUM
from .search import End, Start

_NUMBERS_IN_A_BLOCK = 4_000_000
"""Each start has its own copy of the patch, so this keeps the items of a batch to 32 MB."""


def refit(
    objective: Objective, method: Method, points: np.ndarray, patches: Patch | None, batch: Batch
) -> End:
    """The best end for each patch, from all of `points`: (starts, size), or one such for each."""
    count = len(jax.tree.leaves(patches)[0]) if patches else len(points)
    points = np.broadcast_to(points, (count, *points.shape[-2:]))
    starts = points.shape[1]
    size = starts * (points.shape[2] + sum(leaf[0].size for leaf in jax.tree.leaves(patches)))
    block, best = max(1, _NUMBERS_IN_A_BLOCK // size), []
    for first in range(0, count, block):
        rows = np.arange(first, min(first + block, count))
        x, own = points[rows].reshape(-1, points.shape[2]), rows_of(patches, rows.repeat(starts))
        stage = batch.stage(f"from {first}") if first else batch
        ends = search(method, objective, Start(x, own), stage)
        chosen = best_start(ends.objective.reshape(-1, starts), ends.stop.reshape(-1, starts))
        best.append(rows_of(ends, np.arange(rows.size) * starts + chosen))
        late = (ends.stop == Stop.OUT_OF_TIME).reshape(-1, starts).any(axis=1)
        best[-1].stop[late] = Stop.OUT_OF_TIME  # Another start might have done better.
    return jax.tree.map(lambda *blocks: np.concatenate(blocks), *best)


def without_unfinished(ends: End) -> End:
    """With no value where the time ran out, for a summary that such points would distort."""
    return ends._replace(objective=np.where(ends.stop == Stop.OUT_OF_TIME, np.nan, ends.objective))


def unfinished_warnings(stops: np.ndarray, batch: Batch, consequence: str) -> tuple[str, ...]:
    """What a report says of its fits, if the time ran out."""
    if not batch.deadline.has_cut_short:
        return ()
    late = np.sum(stops == Stop.OUT_OF_TIME)
    undone = f"{late:,} of {stops.size:,} fits are unfinished, and {consequence}."
    return (batch.time_warning(undone if late else "Some poor fits were not started again."),)


def best_start(objective: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The index, along the last axis, of the lowest objective. Near ties go to a converged start."""
    ranked = objective + np.where(stop == Stop.CONVERGED, 0, SAME_OPTIMUM)
    return np.argmin(np.where(np.isnan(ranked), np.inf, ranked), axis=-1)


def examine(
    objective: Objective, method: Method, ends: End, patches: Patch | None, batch: Batch
) -> Iterator[tuple[int, PackedProblem, Evaluation, Inference]]:
    """The row, problem, evaluation and uncertainty of each end of `refit` that has an estimate."""
    rows = np.flatnonzero(~np.isnan(ends.objective))
    if rows.size < len(ends.stop):
        ends, patches = rows_of((ends, patches), rows)
    for index, found in enumerate(method.evaluations(objective, ends, patches, batch)):
        if not np.any(found.outcome.status) and np.isfinite(found.nll):
            packed = patched(objective.packed, rows_of(patches, index))
            inference = infer(objective.with_packed(packed), ends.x[index], found)
            yield int(rows[index]), packed, found, inference
