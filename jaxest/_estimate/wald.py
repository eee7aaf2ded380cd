"""Standard errors and intervals from the curvature at an estimate."""

from typing import NamedTuple

import numpy as np

from .._problem.distributions import Gaussian
from .._problem.evaluate import Evaluation
from .._problem.form import Form
from .covariance import Covariance, covariance, information_root, resolution


class Wald(NamedTuple):
    covariance: np.ndarray
    """Of the natural values. NaN for a parameter at a bound; see also `Covariance.matrix`."""
    at_bound: np.ndarray
    confounded: list[list[int]]
    degrees_of_freedom: int
    """The measured values less the parameters that they determine."""
    estimated_variance: bool
    """Whether a normal variance came from the residuals, which calls for Student's t."""

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def wald(form: Form, x: np.ndarray, evaluation: Evaluation) -> Wald:
    """Parameters at a bound are held there. Estimated normal variances are RSS / (n - p)."""
    likelihood, count = form.likelihood, x.size
    at_bound = (x <= form.box.lower) | (x >= form.box.upper)
    free = np.flatnonzero(~at_bound)
    columns = np.concatenate([free, count + np.arange(len(likelihood.levels))])
    root = information_root(form, evaluation)[np.asarray(likelihood.present)][..., columns]
    normal = [
        i for i, level in enumerate(likelihood.levels) if isinstance(level.distribution, Gaussian)
    ]
    from_residuals = np.isin(np.asarray(likelihood.level)[np.asarray(likelihood.present)], normal)

    prior = prior_root(evaluation, free, columns.size)

    def inverted() -> Covariance:
        rows = np.vstack([root.reshape(2 * len(root), columns.size), prior])
        return covariance(rows[rows.any(axis=1)], resolution(form))

    found = inverted()
    freedom = len(root) - (found.rank - len(likelihood.levels))
    if normal and freedom > 0:
        root[from_residuals] *= np.sqrt(freedom / len(root))
        found = inverted()
    matrix = np.full((count, count), np.nan)
    if freedom > 0 or not likelihood.levels:
        matrix[np.ix_(free, free)] = found.matrix[: free.size, : free.size]
    groups = [[int(free[i]) for i in group if i < free.size] for group in found.confounded]
    return Wald(matrix, at_bound, [group for group in groups if group], freedom, bool(normal))


def wald_intervals(form: Form, values: np.ndarray, errors: Wald, level: float = 0.95) -> np.ndarray:
    """A row (lower, upper) for each unknown: symmetric on its search scale, and cut at its bounds."""
    from scipy.special import ndtri, stdtrit

    share = 0.5 + level / 2
    quantile = (
        stdtrit(errors.degrees_of_freedom, share) if errors.estimated_variance else ndtri(share)
    )
    box = form.box
    reach = quantile * errors.standard_errors / np.where(box.is_log, values, 1)
    ends = np.clip(box.to_search(values) + np.outer([-1, 1], reach), box.lower, box.upper)
    with np.errstate(over="ignore"):
        return box.to_natural(ends).T


def prior_root(evaluation: Evaluation, free: np.ndarray, width: int) -> np.ndarray:
    """A square root of the priors' information about the `free` unknowns, padded to `width`."""
    if evaluation.prior_information is None:
        return np.zeros((0, width))
    information = np.asarray(evaluation.prior_information)[np.ix_(free, free)]
    sizes = np.sqrt(np.diag(information))
    units = np.where(sizes > 0, sizes, 1)
    weights, directions = np.linalg.eigh(information / np.outer(units, units))
    rows = np.sqrt(np.where(weights > 1e-14, weights, 0))[:, None] * directions.T * sizes
    return np.pad(rows, ((0, 0), (0, width - free.size)))
