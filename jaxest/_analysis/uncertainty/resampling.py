"""Makes the data sets of a bootstrap, as patches of the fitted problem's form."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ..._fit.refit import with_detection_limits
from ..._problem.distributions import LocationScale
from ..._problem.objective import Objective
from ..._problem.patches import patch
from ..._problem.priors import Priors
from .linear import Linearisation


def parametric(
    problem: Objective, linear: Linearisation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows of values drawn from the noise model."""
    measured, (means, scales) = problem.measurements, _fitted(problem, linear)
    scales = scales * _level_factors(problem, linear, linear.estimated, count, rng)
    values = np.empty(scales.shape)
    for kind, distribution in enumerate(measured.distributions):
        own = measured.kind == kind
        values[:, own] = distribution.sample(rng, np.tile(means[own], (count, 1)), scales[:, own])
    return values


def residual(
    problem: Objective, linear: Linearisation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows of values with residuals drawn from the fit's own, among those of one noise model."""
    measured, (means, scales) = problem.measurements, _fitted(problem, linear)
    _require_exchangeable(problem)
    keys = np.stack([measured.kind, linear.estimated], axis=1)
    pools = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    observed = np.asarray(linear.evaluation.residuals)[problem.cells] / scales
    scales = scales * _level_factors(problem, linear, pools, count, rng)
    values = np.empty(scales.shape)
    for pool in range(pools.max() + 1):
        own = pools == pool
        if own.sum() < 3:
            raise InputError(
                'A noise model has fewer than three residuals to draw from. Use kind="parametric".'
            )
        distribution: Any = measured.distributions[measured.kind[own][0]]
        centre = np.mean if distribution.power == 2 else np.median
        drawn = rng.choice(observed[own] - centre(observed[own]), (count, own.sum()))
        values[:, own] = distribution.perturbed(means[own], drawn * scales[:, own])
    return values


def patches(
    problem: Objective, values: np.ndarray, estimates: np.ndarray, rng: np.random.Generator
) -> dict[int, Any]:
    """A prior counts as one more measurement of its parameter, and so is drawn afresh as well."""
    packed, changes = problem.packed, with_detection_limits(problem, values)
    for index, term in enumerate(packed.terms):
        if isinstance(term, Priors):
            centres = _prior_centres(term, estimates, len(values), rng)
            changes |= patch(
                packed, lambda packed, index=index: packed.terms[index].centre, centres
            )
    return changes


def _prior_centres(
    priors: Any, estimates: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    shape = (count, estimates.size)
    noise = np.where(priors.heavy_tailed, rng.laplace(size=shape), rng.standard_normal(shape))
    middle = np.where(priors.on_log, np.log(np.where(priors.on_log, estimates, 1)), estimates)
    # The mode of a lognormal density lies below its median.
    skewed = priors.on_log & ~priors.density_of_log & ~priors.heavy_tailed
    return middle + np.where(skewed, priors.width**2, 0) + priors.width * noise


def _fitted(problem: Objective, linear: Linearisation) -> tuple[np.ndarray, np.ndarray]:
    found, cells = linear.evaluation, problem.cells
    return np.asarray(found.signals)[..., 0][cells], np.asarray(found.scales)[cells]


def _level_factors(
    problem: Objective, linear: Linearisation, groups: Any, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For each data set, a draw of the true noise level over the estimated one, in each group.

    The estimate is too low, and itself uncertain. With these draws, a linear model's replicates
    follow Student's t, as its errors do.
    """
    measured, factors = problem.measurements, np.ones((count, groups.size))
    for group in np.unique(groups[groups >= 0]):
        linear.require_freedom()
        own = groups == group
        distribution: Any = measured.distributions[measured.kind[own][0]]
        size, power = own.sum(), distribution.power
        freedom = max(size * linear.degrees_of_freedom / groups.size, 1)
        sums = power * rng.gamma(freedom / power, size=(count, 1))
        factors[:, own] = (size / sums) ** (1 / power)
    return factors


def _require_exchangeable(problem: Objective) -> None:
    measured = problem.measurements
    counts = not all(isinstance(d, LocationScale) for d in measured.distributions)
    if counts or measured.censored.any():
        what = "The residuals of counts differ in shape with their means"
        raise InputError(
            f"{what if counts else 'A censored value has no residual'}, so a residual bootstrap "
            'does not apply. Use kind="parametric".'
        )
