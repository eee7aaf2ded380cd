"""Work on many systems of one shape at once. Each has a *lane*: a position along one array axis.

Some choices, such as dropping a term that is zero, depend on the numbers. Code makes them through
`common_choice`; where the lanes disagree, `in_groups` separates them and begins again.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._arrays import Tree


class _LanesDiffer(Exception):
    def __init__(self, choices: np.ndarray):
        self.choices = choices


def common_choice(choices: np.ndarray) -> np.ndarray:
    """The choice that all lanes make. Lanes lie along the first axis."""
    if len(choices) > 1 and np.any(choices != choices[:1]):
        raise _LanesDiffer(choices)
    return choices[0]


def in_groups(work: Callable[[np.ndarray], Tree], count: int) -> list[tuple[np.ndarray, Tree]]:
    """Call `work` with the positions of lanes, in groups that agree on every choice."""
    pending, finished = [np.arange(count)], []
    while pending:
        lanes = pending.pop()
        try:
            finished.append((lanes, work(lanes)))
        except _LanesDiffer as disagreement:
            _, group = np.unique(disagreement.choices, axis=0, return_inverse=True)
            pending += [lanes[group.ravel() == index] for index in range(group.max() + 1)]
    return finished


def in_lanes(values: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """The values of some lanes. A single value stands for all of them."""
    return values if len(values) == 1 else values[lanes]


def join(tables: Sequence[Tree]) -> Tree:
    """Named tuples of arrays, one after another."""
    return jax.tree.map(lambda *columns: np.concatenate(columns), *tables)


def rows_by_lane(lane: np.ndarray, count: int) -> list[np.ndarray]:
    """For each lane, the positions at which it appears."""
    order = np.argsort(lane, kind="stable")
    edges = np.searchsorted(lane[order], np.arange(count + 1)).tolist()
    return [order[start:stop] for start, stop in zip(edges, edges[1:])]
