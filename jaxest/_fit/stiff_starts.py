"""Runs starts with the explicit solver, and again with both solvers if they end as stiff.

Each start's result is the same however the two batches take turns.
"""

import functools

import numpy as np
from jaxtyping import PyTree

from .._arrays import rows_of
from .._batch import Batch, Task
from .._integrate.status import Status
from .._optimise.cost import Stop

_FEWEST_TO_PAUSE = 32
"""Fewer stiff starts get a turn only if they outnumber the unfinished ones, which a pause sets back."""
_EXPLICIT_SHARE = 0.2
"""Of the time that is left, before stiff starts get their turn. They need most of it."""


def run_explicit_first(explicit: Task, both: Task, starts: PyTree, batch: Batch) -> PyTree:
    """The ends of all starts. Under a time limit, the two tasks take turns.

    Otherwise all of the time could go into finding that thousands of starts are stiff.
    """
    wanted, in_turns = np.ones(len(starts.x), bool), batch.stage("stiff, in turns")
    ends = _explicit_turn(explicit, starts, batch, wanted)
    takes_turns = _is_late(ends).any() or in_turns.is_stored
    while True:
        stiff, wanted = wanted & (ends.stop == Status.STIFF), wanted & _is_late(ends)
        ends.stop[stiff] = Stop.OUT_OF_TIME  # This stands unless they are run again.
        if stiff.any() and not batch.deadline.has_cut_short:
            if takes_turns:  # Its checkpoint needs a place for every start.
                _adopt(ends, stiff, rows_of(in_turns.run_some(both, starts, stiff), stiff))
            else:
                _adopt(ends, stiff, batch.stage("stiff").run(both, rows_of(starts, stiff)))
        if batch.deadline.has_cut_short or not wanted.any():
            return ends
        _adopt(ends, wanted, rows_of(_explicit_turn(explicit, starts, batch, wanted), wanted))


def _explicit_turn(task: Task, starts: PyTree, batch: Batch, wanted: np.ndarray) -> PyTree:
    if not batch.deadline.is_set:
        return batch.run(task, starts) if wanted.all() else batch.run_some(task, starts, wanted)

    @functools.cache  # The first call comes once the program is compiled.
    def time_kept() -> float:
        return (1 - _EXPLICIT_SHARE) * batch.seconds_left()

    def is_stiff_turn(ends: PyTree, finished: np.ndarray) -> bool:
        if time_kept() < batch.seconds_left():
            return False
        stiff, done = np.sum(finished & (ends.stop == Status.STIFF)), finished.sum()
        return bool(stiff >= max(min(_FEWEST_TO_PAUSE, wanted.sum() - done), done / 10, 1))

    return batch.run_some(task, starts, wanted, is_stiff_turn)


def _is_late(ends: PyTree) -> np.ndarray:
    return ends.stop == Stop.OUT_OF_TIME


def _adopt(ends: PyTree, chosen: np.ndarray, found: PyTree) -> None:
    """An unfinished start is taken only if it has come further than on its earlier run."""
    rows = np.flatnonzero(chosen)
    is_behind = np.isnan(found.objective) | (found.objective > ends.objective[rows])
    taken = ~(_is_late(found) & is_behind)
    for leaf, new in zip(ends, found, strict=True):
        leaf[rows[taken]] = new[taken]
