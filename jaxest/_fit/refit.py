"""Fits one problem many times over, each time with some of its form changed."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._arrays import rows_of
from .._batch.options import Batch
from .._inference.wald import Wald, wald
from .._problem.evaluate import Evaluation
from .._problem.objective import Objective
from .._problem.packed import PackedProblem
from .._problem.patches import patch, patched
from .fit import best_start
from .methods import Method
from .search import Start

_NUMBERS_IN_A_BLOCK = 4_000_000


def refit(
    problem: Objective, method: Method, points: np.ndarray, patches: Any, batch: Batch
) -> Any:
    """The best end for each patch, from all of `points`: (starts, size), or one such for each."""
    count = len(jax.tree.leaves(patches)[0]) if patches else len(points)
    points = np.broadcast_to(points, (count, *points.shape[-2:]))
    starts = points.shape[1]
    size = starts * (points.shape[2] + sum(leaf[0].size for leaf in jax.tree.leaves(patches)))
    block, best = max(1, _NUMBERS_IN_A_BLOCK // size), []
    for first in range(0, count, block):
        rows = np.arange(first, min(first + block, count))
        items = Start(
            points[rows].reshape(-1, points.shape[2]), rows_of(patches, rows.repeat(starts))
        )
        ends = method.search(problem, items, batch.stage(f"from {first}") if first else batch)
        chosen = best_start(ends.objective.reshape(-1, starts), ends.stop.reshape(-1, starts))
        best.append(rows_of(ends, np.arange(rows.size) * starts + chosen))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks), *best)


def examine(
    problem: Objective, method: Method, ends: Any, patches: Any, batch: Batch
) -> Iterator[tuple[int, PackedProblem, Evaluation, Wald]]:
    """The row, form, evaluation and standard errors of each end of `refit` that has an estimate."""
    rows = np.flatnonzero(~np.isnan(ends.objective))
    ends, patches = (
        rows_of((ends, patches), rows) if rows.size < len(ends.stop) else (ends, patches)
    )
    for index, found in enumerate(method.evaluations(problem, ends, patches, batch)):
        if not np.any(found.outcome.status) and np.isfinite(found.nll):
            packed = patched(problem.packed, rows_of(patches, index))
            yield int(rows[index]), packed, found, wald(packed, ends.x[index], found)


def with_observed(problem: Objective, values: np.ndarray) -> Any:
    """Patches that put each row of `values`, in the order of the measurements, in place of the data."""
    packed = problem.packed
    grids = np.ones((len(values), *packed.likelihood.present.shape))
    grids[:, *problem.cells] = values
    return patch(packed, lambda packed: packed.likelihood.observed, grids)


def simulate_values(
    problem: Objective, evaluation: Evaluation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows of simulated measurements, from the predictions and noise levels of an evaluation.

    No value is censored here; see `with_detection_limits`.
    """
    measured, cells = problem.measurements, problem.cells
    means, scales = (
        np.asarray(evaluation.signals)[..., 0][cells],
        np.asarray(evaluation.scales)[cells],
    )
    values = np.empty((count, len(measured)))
    for kind, distribution in enumerate(measured.distributions):
        own = measured.kind == kind
        shape = (count, int(own.sum()))
        values[:, own] = distribution.sample(
            rng, np.broadcast_to(means[own], shape), np.broadcast_to(scales[own], shape)
        )
    return values


def with_detection_limits(problem: Objective, values: np.ndarray) -> Any:
    """As `with_observed`, but censored as the data were.

    A censored value keeps its own limit. Any other takes the loosest limit seen for its output.
    """
    measured, packed = problem.measurements, problem.packed
    if not measured.censored.any():
        return with_observed(problem, values)
    censored = np.zeros_like(values)
    for side in (-1, 1):
        limits = np.where(measured.censored == side, side * measured.value, -np.inf)
        loosest = np.full(measured.output.max() + 1, -np.inf)
        np.maximum.at(loosest, measured.output, limits)
        limits = np.where(measured.censored == side, limits, loosest[measured.output])
        beyond = np.isfinite(limits) & (side * values > limits)
        values, censored = np.where(beyond, side * limits, values), np.where(beyond, side, censored)
    grids = np.zeros((len(values), *packed.likelihood.present.shape))
    grids[:, *problem.cells] = censored
    return with_observed(problem, values) | patch(
        packed, lambda packed: packed.likelihood.censored, grids
    )
