"""Covariance from a square root of the Fisher information, and what it cannot determine."""

from typing import NamedTuple

import numpy as np

from .._model.base import ODE
from .._problem.evaluate import Evaluation, tight_rtol
from .._problem.form import Form
from .spectrum import decompose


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
    spectrum = decompose(root, resolution, np.zeros(size))
    return Covariance(spectrum.covariance(), int(spectrum.rank), spectrum.groups())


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
