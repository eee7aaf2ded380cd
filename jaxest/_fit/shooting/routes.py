"""From a start to the best path: by one route if that is convincing, and else by several."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._arrays import rows_of
from ..._batch.options import Batch
from ..._problem.packed import PackedProblem
from ..search import Start
from .descent import Path, Rule, descend, meshed
from .readings import MeshedForm
from .schedule import RisingWeight, Schedule
from .survey import Survey


def route(
    weight: float,
    *,
    positive: bool = True,
    settle: bool = True,
    hidden_weight: float = 1.0,
    relative: float = 0.0,
    anchor: float = 0.0,
) -> RisingWeight:
    """The options are arrays, so that all routes share one compiled program."""
    options = (
        float(weight),
        positive,
        settle,
        float(hidden_weight),
        float(relative),
        float(anchor),
    )
    return RisingWeight(*map(np.asarray, options))


_LIGHT, _FIRM = route(0.01, anchor=0.01), route(1, anchor=0.01)
_FREE = route(0.1, settle=False, positive=False)
# A light first weight frees the parameters from their start; a firm one keeps hidden states in check.
_ALL_MEASURED = _LIGHT, _FREE, route(0.01, relative=1, anchor=0.1), _FIRM
_SOME_HIDDEN = (
    _FIRM,
    _LIGHT,
    route(0.01, hidden_weight=100, anchor=0.1),
    _FREE,
    route(1, hidden_weight=100, relative=1),
)

_UNEXPLAINED = 0.1
_NEGLIGIBLE = 1e-7
_CORRELATED = 0.25
_PLAINLY_CORRELATED = 0.6
_ELSEWHERE = 5.0


@dataclasses.dataclass(frozen=True)
class Work:
    """Some starts, and how to run them."""

    packed: PackedProblem
    survey: Survey
    starts: Start
    batch: Batch
    max_iterations: int

    def part(self, rows: np.ndarray, name: str, x: Any = None) -> "Work":
        """Some of the starts, for a further batch. They move to `x`, which has a row for all."""
        starts = self.starts if x is None else self.starts._replace(x=x)
        return dataclasses.replace(self, starts=rows_of(starts, rows), batch=self.batch.stage(name))

    def meshed(self, rule: Rule, schedule: Schedule) -> tuple[MeshedForm, dict[int, Any]]:
        return meshed(self.packed, self.starts.patch, rule, self.survey, schedule)

    def descend(self, packed: MeshedForm, patches: dict[int, Any]) -> Path:
        return descend(packed, Start(self.starts.x, patches), self.batch, self.max_iterations)


def explore(work: Work, rule: Rule, only: Schedule | None = None) -> Path:
    """Each start's best path. What happens to one start does not depend on the others."""
    packed, patches = work.meshed(rule, only or _LIGHT)
    routes = (only,) if only else _SOME_HIDDEN if packed.plan.hidden.any() else _ALL_MEASURED
    best = work.descend(dataclasses.replace(packed, schedule=routes[0]), patches)
    tries = [(schedule, work.starts.x, doubtful) for schedule in routes[1:]]
    if only is None:
        tries += [
            (routes[0], x, _lost) for x in _other_starts(work.packed, np.asarray(work.starts.x))
        ]
    for number, (schedule, x, needs_it) in enumerate(tries, 2):
        if not (rows := np.flatnonzero(needs_it(best))).size:
            continue
        other = dataclasses.replace(packed, schedule=schedule)
        found = work.part(rows, f"route {number}", x).descend(other, rows_of(patches, rows))
        spent = best.iterations[rows] + found.iterations
        better = found.score < 0.999 * best.score[rows]
        put_rows(best, rows[better], rows_of(found, better))
        best.iterations[rows] = spent  # pyright: ignore[reportIndexIssue]
    return best


def doubtful(path: Any) -> np.ndarray:
    """Whether a path failed, or leaves residuals that are large or that do not look like noise."""
    return (path.stop != 0) | _lost(path, _CORRELATED)


def _lost(path: Any, correlation: float = _PLAINLY_CORRELATED) -> np.ndarray:
    patterned = (path.correlation > correlation) & (path.score > _NEGLIGIBLE)
    return ~(path.score < _UNEXPLAINED) | patterned


def _other_starts(packed: PackedProblem, x: np.ndarray) -> list[np.ndarray]:
    """Each start moved to the middle of its bounds; and with all values smaller, and larger."""
    box, bounded = packed.box, np.isfinite(packed.box.upper - packed.box.lower)
    middle = (np.where(bounded, box.lower, 0) + np.where(bounded, box.upper, 0)) / 2
    nonzero = np.where(x == 0, 0.2, x)  # At zero, a parameter may cut a hidden state off.
    scaled = [
        np.where(box.is_log, x + np.log(f), nonzero * f) for f in (1 / _ELSEWHERE, _ELSEWHERE)
    ]
    return [np.where(bounded, middle, x)] * bool(bounded.any()) + scaled


def put_rows(tree: Any, rows: np.ndarray, new: Any) -> None:
    for leaf, values in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        leaf[rows] = values
