"""Runs many starts a little way, and only the most promising to their end (successive halving)."""

import jax
import numpy as np

from ..._batch import Batch
from ..._optimise.cost import Stop
from ..._problem.exact import exact_terms
from ..._problem.objective import Objective
from ..lagrangian import search
from ..methods import Method, SingleShooting
from ..search import End, Start, update_ends

_HEATS = ((15, 1 / 2), (35, 1 / 4), (100, 1 / 16))
"""The iterations of each heat, and the share of all starts that may go on from it."""
_LAST_ITERATIONS = 300
"""A start that needs more is crawling along a valley. Only the best of all is allowed that."""


def race(method: Method, objective: Objective, points: np.ndarray, batch: Batch) -> End:
    """Where each start ended. Only the default method can stop and go on again; others run in full."""
    if method != SingleShooting() or exact_terms(objective.packed.terms):
        return jax.tree.map(np.array, search(method, objective, Start(points), batch))
    count = len(points)
    stops = np.full(count, int(Stop.ITERATION_LIMIT))
    ends, rows = End(points.copy(), np.full(count, np.nan), stops, 0 * stops), np.arange(count)
    for number, (iterations, share) in enumerate(_HEATS, 1):
        go_on(
            SingleShooting(max_iterations=iterations),
            objective,
            ends,
            rows,
            batch,
            f"heat {number}",
        )
        # Those that have ended keep their places, so that no slow start runs on behind them.
        ranked = np.argsort(np.nan_to_num(ends.objective, nan=np.inf), kind="stable")
        is_ahead = np.isin(np.arange(count), ranked[: int(np.ceil(share * count))])
        unfinished = ends.stop == Stop.ITERATION_LIMIT
        ends.stop[unfinished & ~is_ahead] = Stop.OUTRUN
        rows = np.flatnonzero(unfinished & is_ahead)
    go_on(SingleShooting(max_iterations=_LAST_ITERATIONS), objective, ends, rows, batch, "final")
    return ends


def go_on(
    method: SingleShooting,
    objective: Objective,
    ends: End,
    rows: np.ndarray,
    batch: Batch,
    name: str,
) -> None:
    """Search on from these rows, in place."""
    if not rows.size:
        return
    found = method.search(objective, Start(ends.x[rows]), batch.stage(name))
    update_ends(ends, rows, found._replace(iterations=found.iterations + ends.iterations[rows]))
