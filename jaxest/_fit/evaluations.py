"""Evaluates a packed problem at many points, through the batch runner."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays import rows_of
from .._batch import Apply, Batch, Task
from .._integrate.settings import Settings
from .._integrate.stiff_retry import with_stiff_retry
from .._problem.evaluate import Evaluation, evaluation, tightened, with_settings
from .._problem.exact import penalty_terms
from .._problem.packed import PackedProblem, Prediction
from .._problem.patches import Patch, patched
from .search import Start, put_rows

_Item: TypeAlias = tuple[Array, Patch | None]
"""A point and its patch, inside the compiled program."""

_NUMBERS_IN_A_BLOCK = 200_000
"""Under 2 MB of results at a time."""


def predict_many(
    packed: PackedProblem,
    values: np.ndarray,
    batch: Batch,
    *,
    patches: Patch | None = None,
    jacobian: bool = False,
) -> Prediction:
    """The prediction at each row of natural `values`, stacked. A failed solve is only a status."""
    function = _linearise_at if jacobian else _predict_at
    return _run_explicit_first(
        lambda packed: Apply(function, packed), packed, Start(values, patches), batch
    )


def evaluate_many(packed: PackedProblem, points: Start, batch: Batch) -> Iterator[Evaluation]:
    """One evaluation for each point, in blocks, so that the Jacobians are never all in memory."""
    # Beside its row of the Jacobian, each measurement has about eight numbers.
    size = packed.likelihood.present.size * (packed.experiments.unknowns.shape[1] + 8)
    block = max(8, _NUMBERS_IN_A_BLOCK // size)
    # Evaluations are quick to redo, and large to keep.
    batch = dataclasses.replace(batch, checkpoint=None, progress=False)
    for first in range(0, len(points.x), block):
        items = rows_of(points, slice(first, first + block))
        found = _run_explicit_first(
            lambda packed: Apply(_evaluate_at, packed), tightened(packed), items, batch
        )
        leaves, structure = jax.tree.flatten(found)
        yield from (structure.unflatten(row) for row in zip(*leaves))


def penalties(
    packed: PackedProblem, values: np.ndarray, patches: Patch | None, batch: Batch
) -> np.ndarray:
    """What priors and penalties add at each row of natural `values`."""
    if not penalty_terms(packed.terms):
        return np.zeros(len(values))
    quiet = Batch.minor(batch.executor)
    return quiet.run(Apply(_penalty_at, packed), Start(values, patches))


def _run_explicit_first(
    task: Callable[[PackedProblem], Task],
    packed: PackedProblem,
    items: PyTree,
    batch: Batch,
) -> PyTree:
    """Run a batch, compiling the stiff solver only for items that need it."""

    def run(settings: Settings) -> PyTree:
        return batch.run(task(with_settings(packed, **vars(settings))), items)

    def rerun(results: PyTree, stiff: np.ndarray) -> PyTree:
        rows = np.unique(np.nonzero(stiff)[0])
        put_rows(results, rows, batch.stage("stiff").run(task(packed), rows_of(items, rows)))
        return results

    return with_stiff_retry(packed.settings, run, _status, rerun)


def _variant(packed: PackedProblem, patch: Patch | None) -> PackedProblem:
    """The problem of one item. The batch's settings hold, whatever the patch says of them."""
    return dataclasses.replace(patched(packed, patch), settings=packed.settings)


def _predict_at(packed: PackedProblem, item: _Item) -> Prediction:
    return _variant(packed, item[1]).predict(item[0])


def _linearise_at(packed: PackedProblem, item: _Item) -> Prediction:
    return _variant(packed, item[1]).linearise(item[0])


def _penalty_at(packed: PackedProblem, item: _Item) -> Array | float:
    return _variant(packed, item[1]).penalty(item[0])


def _evaluate_at(packed: PackedProblem, item: _Item) -> Evaluation:
    own = _variant(packed, item[1])
    return evaluation(own, own.box.to_natural(item[0]), jnp.asarray(np.nan))


def _status(found: Evaluation | Prediction) -> np.ndarray:
    return np.asarray(found.outcome.status)
