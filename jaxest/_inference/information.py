"""A square root of the Fisher information in a fit's data, and how accurate it is."""

import numpy as np

from .._model.base import ODE
from .._problem.evaluate import Evaluation, tight_rtol
from .._problem.packed import PackedProblem

_ROUNDING = 1e-14


def resolution(packed: PackedProblem) -> float:
    """The relative error to be expected in a Jacobian from `evaluate`."""
    return 10 * tight_rtol(packed) if issubclass(packed.layout.kind, ODE) else 1e-13


def information_root(
    packed: PackedProblem, evaluation: Evaluation, values: np.ndarray
) -> np.ndarray:
    """A square root of the data's Fisher information, with two rows for each cell of the likelihood.

    Its columns are the unknowns, on their natural scale, and then the logs of the noise levels.
    """
    likelihood, count = packed.likelihood, packed.box.is_log.size
    local = np.einsum("erfu,erul->erfl", evaluation.signal_factors, np.asarray(evaluation.jacobian))
    root = np.zeros((*local.shape[:3], count + len(likelihood.levels)))
    for experiment, unknowns in enumerate(np.asarray(packed.experiments.unknowns)):
        used = unknowns >= 0
        root[experiment][..., unknowns[used]] = local[experiment][..., used]
    # An effect that cancels leaves rounding, which scaling would blow up into a real column.
    means = np.einsum("erfu,eru->erf", evaluation.signal_factors, evaluation.signals)
    sizes = np.where(packed.box.is_log, values, np.maximum(np.abs(values), 1))
    by_unknowns = root[..., :count]
    effects = np.abs(by_unknowns) * sizes
    by_unknowns[..., np.all(effects <= _ROUNDING * np.abs(means[..., None]), axis=(0, 1, 2))] = 0
    for index in range(len(likelihood.levels)):
        root[..., count + index] = evaluation.level_factors * (likelihood.level == index)[..., None]
    return root
