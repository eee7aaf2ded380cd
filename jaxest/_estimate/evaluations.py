"""Evaluates a form at many points, through the batch runner."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from .._problem.evaluate import Evaluation, evaluation, tightened
from .._problem.form import Form
from .._run import Apply
from .search import Batch, Start, patched, rows_of, run_explicit_first

_NUMBERS_IN_A_BLOCK = 200_000


def evaluate_many(form: Form, points: Start, batch: Batch) -> Iterator[Evaluation]:
    """One evaluation for each point, in blocks, so that the Jacobians are never all in memory."""
    size = form.likelihood.present.size * (form.experiments.unknowns.shape[1] + 8)
    block = max(8, _NUMBERS_IN_A_BLOCK // size)
    batch = dataclasses.replace(
        batch, checkpoint=None, progress=False
    )  # Quick to redo, large to keep.
    for first in range(0, len(points.x), block):
        items = rows_of(points, slice(first, first + block))
        found = run_explicit_first(
            lambda form: Apply(_evaluate_at, form), tightened(form), items, batch, _status
        )
        leaves, structure = jax.tree.flatten(found)
        yield from (structure.unflatten(row) for row in zip(*leaves))


def _evaluate_at(form: Form, point: Start) -> Evaluation:
    own = dataclasses.replace(patched(form, point.patch), settings=form.settings)
    return evaluation(own, own.box.to_natural(point.x), np.nan, True)


def _status(found: Evaluation) -> np.ndarray:
    return np.asarray(found.outcome.status)
