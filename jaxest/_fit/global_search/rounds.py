"""The rounds of a global search, and the rule that ends them."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from ..._batch import Batch
from ..._errors import require_count
from ..._optimise.cost import Stop
from ..._problem.objective import Objective
from ..methods import Method, SingleShooting
from ..refit import best_start
from ..search import End
from ..starts import starting_points
from .offspring import distinct_optima, offspring
from .race import go_on, race

_ROUND = 32
"""Starts in a round. The number is fixed, so that the answer is the same on any executor."""
_IMPROVEMENT = 0.05
"""A smaller gain in the objective changes no conclusion, so it does not prolong the search."""
_LEAST_PATIENCE, _PATIENCE_PER_OPTIMUM, _MOST_PATIENCE = 64, 24, 1024
"""How many starts must find nothing better. The more optima there are, the smaller each basin is."""
_MOST_STARTS = 2**14
"""Ends the search of an objective that has no lower limit."""


class Searched(NamedTuple):
    ends: End
    points: np.ndarray
    """Where each start began."""
    is_random: np.ndarray


def search_globally(method: Method, objective: Objective, seed: int, batch: Batch) -> Searched:
    random, rounds = np.random.default_rng(require_count("seed", seed, 0)), []

    def drawn() -> np.ndarray:
        return starting_points(objective, _ROUND, int(random.integers(2**63)))

    found = None
    for number in itertools.count(1):
        points, is_random = drawn(), np.ones(_ROUND, bool)
        if found is not None and (optima := _optima(found.ends)).size:
            is_random = np.arange(_ROUND) < _ROUND // 2
            children = offspring(found.ends.x[optima], drawn(), objective.packed.box, random)
            points = np.where(is_random[:, None], points, children)
        ends = race(method, objective, points, batch.stage(f"round {number}"))
        rounds.append(Searched(ends, points, is_random))
        found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *rounds)
        if batch.deadline.has_cut_short or _has_settled(found.ends):
            break
    assert found is not None
    if method == SingleShooting():
        _finish_best(objective, found.ends, batch)
    return found


def describe_search(ends: End, is_random: np.ndarray, at_best: np.ndarray) -> str:
    """How often the best was found, and how sure that makes us. Only random starts are independent."""
    drawn = is_random & (ends.stop != Stop.OUT_OF_TIME)
    found = f"{np.sum(at_best & drawn):,} of {drawn.sum():,} random starts found the best value."
    if drawn.sum() < 10:
        return f"{found} That is too few to rule out a better one."
    # The rule of three: what has a chance of 3 / n comes up in n trials with a probability of 95%.
    return f"{found} With 95% confidence, fewer than 1 in {drawn.sum() // 3:,} would find a better one."


def _optima(ends: End) -> np.ndarray:
    """The rows of the distinct optima, the best first."""
    has_ended = np.isin(
        ends.stop, [Stop.CONVERGED, Stop.STALLED, Stop.ITERATION_LIMIT, Stop.TOO_SLOW]
    )
    return distinct_optima(np.where(has_ended, ends.objective, np.nan))


def _has_settled(ends: End) -> bool:
    """Whether the starts since the last improvement outnumber those before it, and are many."""
    values, count = np.nan_to_num(ends.objective, nan=np.inf), len(ends.objective)
    first = int(np.argmax(values <= values.min() + _IMPROVEMENT))
    patience = min(
        _LEAST_PATIENCE + _PATIENCE_PER_OPTIMUM * (len(_optima(ends)) - 1), _MOST_PATIENCE
    )
    return count - first > max(first, patience, _LEAST_PATIENCE) or count >= _MOST_STARTS


def _finish_best(objective: Objective, ends: End, batch: Batch) -> None:
    """Run the best start to its end. Its value may have come from a loose solve, so look again."""
    finished: list[int] = []
    while (row := int(best_start(ends.objective, ends.stop))) not in finished:
        if (
            ends.stop[row] not in (Stop.ITERATION_LIMIT, Stop.OUTRUN)
            or batch.deadline.has_cut_short
        ):
            return
        finished.append(row)
        go_on(SingleShooting(), objective, ends, np.array([row]), batch, f"best {len(finished)}")
