"""Makes the data sets of a bootstrap, as patches of the fitted problem."""

import numpy as np

from ..._errors import InputError
from ..._fit.result import FitContext
from ..._problem.objective import Objective
from ..._problem.patches import Patch, patch
from ..._problem.priors import Priors
from ..._problem.synthetic import with_detection_limits


def parametric(context: FitContext, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of values drawn from the noise model."""
    fitted, found = context.fitted, context.evaluation
    groups = context.inference.freedom.groups[fitted.cells]
    scales = fitted.scales(found) * _scale_ratios(context, groups, count, rng)
    return fitted.measurements.sample(rng, fitted.means(found), scales)


def residual(context: FitContext, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of values with residuals drawn from the fit's own, among those of one noise model."""
    fitted, found = context.fitted, context.evaluation
    _require_exchangeable(fitted)
    measured, means, scales = fitted.measurements, fitted.means(found), fitted.scales(found)
    keys = np.stack([measured.kind, context.inference.freedom.groups[fitted.cells]], axis=1)
    pools = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    observed = np.asarray(found.residuals)[fitted.cells] / scales
    scales = scales * _scale_ratios(context, pools, count, rng)
    values = np.empty(scales.shape)
    for pool in range(pools.max() + 1):
        own = pools == pool
        if own.sum() < 3:
            raise InputError(
                'A noise model has fewer than three residuals to draw from. Use kind="parametric".'
            )
        distribution = measured.distributions[measured.kind[own][0]]
        drawn = rng.choice(observed[own] - distribution.centre(observed[own]), (count, own.sum()))
        values[:, own] = distribution.perturbed(means[own], drawn * scales[:, own])
    return values


def patches(
    objective: Objective, values: np.ndarray, estimates: np.ndarray, rng: np.random.Generator
) -> Patch:
    """A prior counts as one more measurement of its parameter, and so is drawn afresh as well."""
    packed, changes = objective.packed, with_detection_limits(objective, values)
    for index, term in enumerate(packed.terms):
        if isinstance(term, Priors):
            centres = _prior_centres(term, estimates, len(values), rng)
            changes |= patch(
                packed, lambda packed, at=index: vars(packed.terms[at])["centre"], centres
            )
    return changes


def _prior_centres(
    priors: Priors, estimates: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    shape = (count, estimates.size)
    noise = np.where(priors.heavy_tailed, rng.laplace(size=shape), rng.standard_normal(shape))
    middle = np.where(priors.on_log, np.log(np.where(priors.on_log, estimates, 1)), estimates)
    # The mode of a lognormal density lies below its median.
    skewed = priors.on_log & ~priors.density_of_log & ~priors.heavy_tailed
    return middle + np.where(skewed, priors.width**2, 0) + priors.width * noise


def _scale_ratios(
    context: FitContext, groups: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """For each data set, a draw of the true noise level over the estimated one, in each group.

    The estimate is too low, and itself uncertain. With these draws, a linear model's replicates
    follow Student's t, as its errors do.
    """
    measured, ratios = context.fitted.measurements, np.ones((count, groups.size))
    for group in np.unique(groups[groups >= 0]):
        own = groups == group
        distribution, size = measured.distributions[measured.kind[own][0]], int(own.sum())
        freedom = max(context.inference.freedom.share(size), 1)
        ratios[:, own] = distribution.sample_scale_ratios(rng, size, freedom, count)
    return ratios


def _require_exchangeable(objective: Objective) -> None:
    refusal = 'so a residual bootstrap does not apply. Use kind="parametric".'
    for distribution in objective.measurements.distributions:
        if not distribution.is_location_scale:
            kind = "counts" if distribution.is_discrete else f"{distribution.name} noise"
            raise InputError(f"The residuals of {kind} differ in shape with their means, {refusal}")
    if objective.measurements.censored.any():
        raise InputError(f"A censored value has no residual, {refusal}")
