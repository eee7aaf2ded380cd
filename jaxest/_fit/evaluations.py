"""Evaluates a form at many points, through the batch runner."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from .._arrays import rows_of
from .._batch import Apply
from .._batch.options import Batch
from .._problem.evaluate import Evaluation, evaluation, tightened
from .._problem.packed import PackedProblem
from .._problem.patches import patched
from .search import Start, run_explicit_first

_NUMBERS_IN_A_BLOCK = 200_000


def evaluate_many(packed: PackedProblem, points: Start, batch: Batch) -> Iterator[Evaluation]:
    """One evaluation for each point, in blocks, so that the Jacobians are never all in memory."""
    size = packed.likelihood.present.size * (packed.experiments.unknowns.shape[1] + 8)
    block = max(8, _NUMBERS_IN_A_BLOCK // size)
    batch = dataclasses.replace(
        batch, checkpoint=None, progress=False
    )  # Quick to redo, large to keep.
    for first in range(0, len(points.x), block):
        items = rows_of(points, slice(first, first + block))
        found = run_explicit_first(
            lambda packed: Apply(_evaluate_at, packed), tightened(packed), items, batch, _status
        )
        leaves, structure = jax.tree.flatten(found)
        yield from (structure.unflatten(row) for row in zip(*leaves))


def _evaluate_at(packed: PackedProblem, point: Start) -> Evaluation:
    own = dataclasses.replace(patched(packed, point.patch), settings=packed.settings)
    return evaluation(own, own.box.to_natural(point.x), np.nan, True)


def _status(found: Evaluation) -> np.ndarray:
    return np.asarray(found.outcome.status)
