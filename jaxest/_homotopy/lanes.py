"""Work on many systems of one shape at once. Each has a *lane*: a position along one array axis.

Some choices, such as dropping a term that is zero, depend on the numbers. Code makes them through
`agreed`; where the lanes disagree, `in_groups` parts them and begins again.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class _Disagreement(Exception):
    def __init__(self, choices: np.ndarray):
        self.choices = choices


def agreed(choices: np.ndarray) -> Any:
    """The choice that all lanes make. Lanes lie along the first axis."""
    if len(choices) > 1 and np.any(choices != choices[:1]):
        raise _Disagreement(choices)
    return choices[0]


def in_groups(work: Callable[[np.ndarray], T], count: int) -> list[tuple[np.ndarray, T]]:
    """Call `work` with the positions of lanes, in groups that agree on every choice."""
    pending, finished = [np.arange(count)], []
    while pending:
        lanes = pending.pop()
        try:
            finished.append((lanes, work(lanes)))
        except _Disagreement as disagreement:
            _, group = np.unique(disagreement.choices, axis=0, return_inverse=True)
            pending += [lanes[group.ravel() == index] for index in range(group.max() + 1)]
    return finished


def take(table: Any, rows: Any) -> Any:
    """Some rows of a named tuple of arrays."""
    return type(table)(*(column[rows] for column in table))


def join(tables: list[Any]) -> Any:
    """Named tuples of arrays, one after another."""
    return type(tables[0])(*(np.concatenate(columns) for columns in zip(*tables)))


def rows_by_lane(lane: np.ndarray, count: int) -> list[np.ndarray]:
    """For each lane, the positions at which it appears."""
    order = np.argsort(lane, kind="stable")
    edges = np.searchsorted(lane[order], np.arange(count + 1)).tolist()
    return [order[start:stop] for start, stop in zip(edges, edges[1:])]
