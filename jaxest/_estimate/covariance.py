"""Covariance from a square root of the Fisher information, and what it cannot determine."""

from typing import NamedTuple

import numpy as np

from .._model.base import ODE
from .._problem.evaluate import Evaluation, tight_rtol
from .._problem.form import Form


class Covariance(NamedTuple):
    matrix: np.ndarray
    """NaN in the rows and columns of undetermined parameters, with infinity on their diagonal."""
    rank: int
    confounded: list[list[int]]
    """Groups of parameters that can change together with no effect. One alone has no effect."""


def covariance(root: np.ndarray, resolution: float) -> Covariance:
    """(rootᵀ root)⁻¹ by the SVD, with columns scaled so that units do not matter.

    A singular value below `resolution` times the largest cannot be told from zero.
    """
    size = root.shape[1]
    if not size:
        return Covariance(np.zeros((0, 0)), 0, [])
    norms = np.linalg.norm(root, axis=0)
    norms = np.where(norms > 0, norms, 1)
    triangle = np.linalg.qr(np.vstack([root / norms, np.zeros((size, size))]), mode="r")
    _, singular, directions = np.linalg.svd(triangle)
    rank = int(np.sum(singular > resolution * singular[0]))
    half = directions[:rank] / singular[:rank, None] / norms
    matrix, null = half.T @ half, directions[rank:]
    # Error in the root tilts the null space by that error over the gap to the next singular value.
    tilt = min(resolution * singular[0] / singular[rank - 1], 1e-3) if rank else 0
    projector = np.abs(null.T @ null)
    lost = np.diag(projector) > max(tilt, 1e-7) ** 2
    matrix[lost, :] = matrix[:, lost] = np.nan
    matrix[lost, lost] = np.inf
    sizes = np.sqrt(np.diag(projector))
    return Covariance(matrix, rank, _groups(lost, projector > 1e-3 * np.outer(sizes, sizes)))


def resolution(form: Form) -> float:
    """The relative error to be expected in a Jacobian from `evaluate`."""
    return 10 * tight_rtol(form) if issubclass(form.layout.kind, ODE) else 1e-13


def information_root(form: Form, evaluation: Evaluation) -> np.ndarray:
    """A square root of the data's Fisher information, with two rows for each cell of the likelihood.

    Its columns are the unknowns, on their natural scale, and then the logs of the noise levels.
    """
    likelihood, count = form.likelihood, form.box.is_log.size
    local = np.einsum("erfu,erul->erfl", evaluation.signal_factors, np.asarray(evaluation.jacobian))
    root = np.zeros((*local.shape[:3], count + len(likelihood.levels)))
    for experiment, unknowns in enumerate(np.asarray(form.experiments.unknowns)):
        used = unknowns >= 0
        root[experiment][..., unknowns[used]] = local[experiment][..., used]
    for index in range(len(likelihood.levels)):
        root[..., count + index] = evaluation.level_factors * (likelihood.level == index)[..., None]
    return root


def _groups(lost: np.ndarray, coupled: np.ndarray) -> list[list[int]]:
    groups: list[list[int]] = []
    for index in np.flatnonzero(lost).tolist():
        joined = [group for group in groups if coupled[index, group].any()]
        groups = [group for group in groups if group not in joined]
        groups.append(sorted([index, *(member for group in joined for member in group)]))
    return sorted(groups)
