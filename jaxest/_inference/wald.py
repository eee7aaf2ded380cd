"""Standard errors and intervals from the curvature at an estimate."""

from typing import Any, NamedTuple

import numpy as np

from .._problem.distributions import Gaussian
from .._problem.evaluate import Evaluation
from .._problem.packed import PackedProblem
from .information import information_root, resolution
from .spectrum import Spectrum, decompose


class Wald(NamedTuple):
    covariance: np.ndarray
    """Of the natural values. NaN for a parameter at a bound; see also `Spectrum.covariance`."""
    at_bound: np.ndarray
    confounded: list[list[int]]
    degrees_of_freedom: int
    """The measured values less the parameters that they determine."""
    estimated_variance: bool
    """Whether a normal variance came from the residuals, which calls for Student's t."""
    spectrum: Spectrum | None
    """Of the unknowns that are not at a bound, and then the noise levels, if there are any of those."""

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def interval_freedom(self) -> float:
        """For `quantile`: infinite unless a variance was estimated."""
        return self.degrees_of_freedom if self.estimated_variance else np.inf

    def propagate(self, gradients: np.ndarray) -> np.ndarray:
        """As `Spectrum.propagate`, with NaN for a function of nothing but unknowns at a bound."""
        assert self.spectrum is not None
        free = gradients[:, ~self.at_bound]
        levels = self.spectrum.scales.size - free.shape[1]
        covariance = self.spectrum.propagate(np.pad(free, ((0, 0), (0, levels))))
        held = np.asarray(gradients.any(axis=1) & ~free.any(axis=1))
        return np.where(held[:, None] | held[None, :], np.nan, covariance)


def wald(packed: PackedProblem, x: np.ndarray, evaluation: Evaluation) -> Wald:
    """Parameters at a bound are held there. Estimated normal variances are RSS / (n - p)."""
    likelihood, count = packed.likelihood, x.size
    at_bound = (x <= packed.box.lower) | (x >= packed.box.upper)
    free = np.flatnonzero(~at_bound)
    columns = np.concatenate([free, count + np.arange(len(likelihood.levels))])
    matrix, present = np.full((count, count), np.nan), np.asarray(likelihood.present)
    if not columns.size:
        return Wald(matrix, at_bound, [], int(present.sum()), False, None)
    root = information_root(packed, evaluation, packed.box.to_natural(x))[present][..., columns]
    normal = [
        i for i, level in enumerate(likelihood.levels) if isinstance(level.distribution, Gaussian)
    ]
    from_residuals = np.isin(np.asarray(likelihood.level)[present], normal)

    prior = prior_root(evaluation, free, columns.size)

    def inverted() -> Spectrum:
        rows = np.vstack([root.reshape(2 * len(root), columns.size), prior])
        return decompose(rows[rows.any(axis=1)], resolution(packed), np.zeros(columns.size))

    found = inverted()
    informed_levels = int(root[..., free.size :].any(axis=(0, 1)).sum())
    freedom = len(root) - (int(found.rank) - informed_levels)
    if normal and freedom > 0:
        root[from_residuals] *= np.sqrt(freedom / len(root))
        found = inverted()
    if freedom > 0 or not likelihood.levels:
        matrix[np.ix_(free, free)] = found.covariance()[: free.size, : free.size]
    groups = [[int(free[i]) for i in group if i < free.size] for group in found.groups()]
    return Wald(
        matrix, at_bound, [group for group in groups if group], freedom, bool(normal), found
    )


def wald_intervals(
    packed: PackedProblem, values: np.ndarray, errors: Wald, level: float = 0.95
) -> np.ndarray:
    """A row (lower, upper) for each unknown: symmetric on its search scale, and cut at its bounds."""
    box, freedom = packed.box, errors.interval_freedom
    reach = quantile(level, freedom) * errors.standard_errors / np.where(box.is_log, values, 1)
    ends = np.clip(box.to_search(values) + np.outer([-1, 1], reach), box.lower, box.upper)
    with np.errstate(over="ignore"):
        return box.to_natural(ends).T


def quantile(level: float, freedom: Any) -> Any:
    """How many standard errors an interval reaches to each side, by Student's t or the normal."""
    from scipy.special import stdtrit

    return stdtrit(freedom, 0.5 + level / 2)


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
