"""Evaluates a packed problem at many points, through the batch runner."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from .._arrays import rows_of
from .._batch import Apply
from .._batch.options import Batch
from .._problem.evaluate import Evaluation, evaluation, tightened
from .._problem.packed import PackedProblem, Prediction
from .._problem.patches import patched
from .search import Start, run_explicit_first

_NUMBERS_IN_A_BLOCK = 200_000


def predict_many(
    packed: PackedProblem,
    values: np.ndarray,
    batch: Batch,
    *,
    patches: dict[int, np.ndarray] | None = None,
    jacobian: bool = False,
) -> Prediction:
    """The prediction at each row of natural `values`, stacked. A failed solve is only a status."""
    function = _linearise_at if jacobian else _predict_at
    return run_explicit_first(
        lambda packed: Apply(function, packed), packed, Start(values, patches), batch, _status
    )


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


def _variant(packed: PackedProblem, point: Start) -> PackedProblem:
    """The problem of one point. The batch's settings hold, whatever the patch says of them."""
    return dataclasses.replace(patched(packed, point.patch), settings=packed.settings)


def _predict_at(packed: PackedProblem, point: Start) -> Prediction:
    return _variant(packed, point).predict(point.x)


def _linearise_at(packed: PackedProblem, point: Start) -> Prediction:
    return _variant(packed, point).linearise(point.x)


def _evaluate_at(packed: PackedProblem, point: Start) -> Evaluation:
    own = _variant(packed, point)
    return evaluation(own, own.box.to_natural(point.x), np.nan, True)


def _status(found: Evaluation | Prediction) -> np.ndarray:
    return np.asarray(found.outcome.status)
