"""Which starts reached the best optimum, by tests that no offset changes."""

import numpy as np

from .._optimise.cost import Stop
from .._problem.evaluate import Evaluation, fisher_root
from .._problem.objective import Objective
from .._problem.packed import reduce_by_unknown
from .result import SAME_OPTIMUM
from .search import End
from .single_shooting.sizes import ROUNDING

_SAME_CURVE = 1e-6
"""Ends are one optimum if their predictions differ by less than this share of their spread."""
_MARGIN = 10
"""How many times the error of a computed prediction two ends of one optimum may differ by."""


def reached_best(objective: Objective, ends: End, best: End, evaluation: Evaluation) -> np.ndarray:
    """By value, or by place: with exact data, the likelihood at one optimum is all rounding.

    Differences of the objective ignore any constant in it. The distance between two places is how
    far the predictions move from one to the other, which ignores offsets in the parameters.
    """
    packed, by_value = objective.packed, ends.objective <= best.objective + SAME_OPTIMUM
    if by_value.all() or evaluation.jacobian is None:
        return by_value
    error = objective.dynamics.relative_error(float(packed.settings.rtol), ROUNDING)
    values, box = packed.box.to_natural(best.x), packed.box
    unknowns = np.asarray(packed.experiments.unknowns)[: 1 if packed.all_shared else None]
    by_local = fisher_root(packed, evaluation)[0]
    root = by_local.reshape(len(unknowns), -1, unknowns.shape[1])
    factors = np.asarray(evaluation.signal_factors)[..., 0]
    means, present = np.asarray(evaluation.signals)[..., :1], np.asarray(packed.likelihood.present)
    with np.errstate(all="ignore"):
        spread = np.linalg.norm(factors * (means - means[present].mean()))
        rounding = ROUNDING * np.linalg.norm(np.abs(root) @ np.abs(values)[unknowns, None])
        size = np.linalg.norm(factors * means)
        limit = _SAME_CURVE * spread + _MARGIN * (rounding + error * size)
        moves = box.to_natural(ends.x) - values
        changes = np.asarray(np.linalg.qr(root, mode="r")) @ moves.T[unknowns]
        near = np.linalg.norm(changes, axis=(0, 1)) <= limit
    # Of an unknown without effect here, the predictions cannot tell how far is far.
    near &= ~np.any(moves[:, reduce_by_unknown(packed, np.maximum, by_local) == 0], axis=1)
    return by_value | (near & (ends.stop == Stop.CONVERGED))
