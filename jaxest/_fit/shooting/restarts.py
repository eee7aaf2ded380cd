"""From a start to its best path: by one descent if that is convincing, and else by several.

The schedules and thresholds were chosen on the problems of `benchmarks.shooting_success`.
"""

import dataclasses

import numpy as np

from ..._arrays import rows_of
from ..._problem.packed import PackedProblem
from ..search import put_rows
from .descent import Path
from .mesh import Mesher
from .run import ShootingRun
from .schedule import RisingWeight, WeightSchedule


def rising_weight(
    weight: float,
    *,
    positive: bool = True,
    nodes_first: bool = True,
    hidden_weight: float = 1.0,
    relative: float = 0.0,
    proximal: float = 0.0,
) -> RisingWeight:
    options = weight, positive, nodes_first, hidden_weight, relative, proximal
    return RisingWeight(*map(np.asarray, options))


# A light first weight frees the parameters from their start; a firm one keeps hidden states in check.
_LIGHT, _FIRM = rising_weight(0.01, proximal=0.01), rising_weight(1.0, proximal=0.01)
_FREE = rising_weight(0.1, nodes_first=False, positive=False)
_ALL_MEASURED = _LIGHT, _FREE, rising_weight(0.01, relative=1.0, proximal=0.1), _FIRM
_SOME_HIDDEN = (
    _FIRM,
    _LIGHT,
    rising_weight(0.01, hidden_weight=100.0, proximal=0.1),
    _FREE,
    rising_weight(1.0, hidden_weight=100.0, relative=1.0),
)

# A path fits badly if it leaves this share of the variance unexplained, or if its residuals are
# correlated and not negligible.
_UNEXPLAINED = 0.1
_NEGLIGIBLE = 1e-7
"""A smaller misfit is an exact fit, whose residuals are smooth without being a bad sign."""
_CORRELATED = 0.25
"""Residuals with more autocorrelation than this put a path in doubt."""
_PLAINLY_CORRELATED = 0.6
"""With more than this, the path counts as a bad fit."""
_RESTART_FACTOR = 5.0
"""Further descents start from parameters that are this many times smaller and larger."""
BETTER_SCORE = 0.999
"""A path replaces another only below this share of its score, so that rounding does not decide."""


def best_paths(run: ShootingRun, mesher: Mesher, only: WeightSchedule | None = None) -> Path:
    """Each start's best path. What happens to one start does not depend on the others."""
    packed, patches = run.meshed(mesher, only or _LIGHT)
    if only is not None:
        return run.descend(packed, patches)
    first, *others = _SOME_HIDDEN if packed.summary.hidden.any() else _ALL_MEASURED
    best = run.descend(dataclasses.replace(packed, schedule=first), patches)
    retries = [(schedule, run.starts.x, is_doubtful) for schedule in others]
    held = False if mesher.held is None else mesher.held
    for x in _other_starts(run.packed, run.starts.x):
        retries.append((first, np.where(held, run.starts.x, x), _fits_badly))
    for number, (schedule, x, needs_retry) in enumerate(retries, 2):
        if not (rows := run.rows_to_continue(needs_retry(best))).size:
            continue
        other = dataclasses.replace(packed, schedule=schedule)
        found = run.part(rows, f"route {number}", x).descend(other, rows_of(patches, rows))
        spent = best.iterations[rows] + found.iterations
        better = np.asarray(found.score < BETTER_SCORE * best.score[rows])
        put_rows(best, rows[better], rows_of(found, better))
        put_rows(best.iterations, rows, spent)
    return best


def is_doubtful(path: Path) -> np.ndarray:
    """Whether a path failed, or leaves residuals that are large or that do not look like noise."""
    return _fits_badly(path, _CORRELATED) | np.asarray(path.stop != 0)


def _fits_badly(path: Path, correlation: float = _PLAINLY_CORRELATED) -> np.ndarray:
    patterned = (path.correlation > correlation) & (path.score > _NEGLIGIBLE)
    return np.asarray(~(path.score < _UNEXPLAINED) | patterned)


def _other_starts(packed: PackedProblem, x: np.ndarray) -> list[np.ndarray]:
    """Each start moved to the middle of its bounds; and with all values smaller, and larger."""
    box, bounded = packed.box, np.isfinite(packed.box.upper - packed.box.lower)
    middle = (np.where(bounded, box.lower, 0) + np.where(bounded, box.upper, 0)) / 2
    others = [np.where(bounded, middle, x)] if bounded.any() else []
    nonzero = np.where(x == 0, 0.2, x)  # At zero, a parameter may cut a hidden state off.
    for factor in (1 / _RESTART_FACTOR, _RESTART_FACTOR):
        others.append(np.where(box.is_log, x + np.log(factor), nonzero * factor))
    return others
