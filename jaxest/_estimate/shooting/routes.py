"""From a start to the best path: by one route if that is convincing, and else by several."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._problem.form import Form
from ..search import Batch, Start, rows_of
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
    options = (float(weight), positive, settle, float(hidden_weight), float(relative), float(anchor))
    return RisingWeight(*map(np.asarray, options))


ROUTES = (
    route(0.01, anchor=0.01),
    route(1, hidden_weight=100, relative=1),
    route(0.01, settle=False, positive=False),
    route(10, settle=False),
)
"""In order of their success on the problems of `benchmarks/shooting_success.py`."""

_UNEXPLAINED = 0.1
_NEGLIGIBLE = 1e-7
_CORRELATED = 0.25


@dataclasses.dataclass(frozen=True)
class Work:
    """Some starts, and how to run them."""

    form: Form
    survey: Survey
    starts: Start
    batch: Batch
    max_iterations: int

    def part(self, rows: np.ndarray, name: str, x: np.ndarray | None = None) -> "Work":
        """Some of the starts, for a further batch. They move to `x`, which has a row for all."""
        starts = self.starts if x is None else self.starts._replace(x=x)
        return dataclasses.replace(self, starts=rows_of(starts, rows), batch=self.batch.stage(name))

    def meshed(self, rule: Rule, schedule: Schedule) -> tuple[MeshedForm, dict[int, Any]]:
        return meshed(self.form, self.starts.patch, rule, self.survey, schedule)

    def descend(self, form: MeshedForm, patches: dict[int, Any]) -> Path:
        return descend(form, Start(self.starts.x, patches), self.batch, self.max_iterations)


def explore(work: Work, rule: Rule, routes: tuple[Schedule, ...]) -> Path:
    """Each start's best path. What happens to one start does not depend on the others."""
    form, patches = work.meshed(rule, routes[0])
    best = work.descend(form, patches)
    for number, schedule in enumerate(routes[1:], 2):
        if not (rows := np.flatnonzero(doubtful(best))).size:
            break
        other = dataclasses.replace(form, schedule=schedule)
        found = work.part(rows, f"route {number}").descend(other, rows_of(patches, rows))
        spent = best.iterations[rows] + found.iterations
        better = found.score < 0.999 * best.score[rows]
        put_rows(best, rows[better], rows_of(found, better))
        best.iterations[rows] = spent  # pyright: ignore[reportIndexIssue]
    return best


def doubtful(path: Any) -> np.ndarray:
    """Whether a path failed, or leaves residuals that are large or that do not look like noise."""
    patterned = (path.correlation > _CORRELATED) & (path.score > _NEGLIGIBLE)
    return (path.stop != 0) | ~(path.score < _UNEXPLAINED) | patterned


def put_rows(tree: Any, rows: np.ndarray, new: Any) -> None:
    for leaf, values in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        leaf[rows] = values
