"""The delta method: errors of any function of the unknowns, also where some are confounded."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._inference.information import information_root, resolution
from ..._inference.spectrum import decompose
from ..._inference.wald import prior_root, wald
from ..._problem.distributions import Gaussian, LocationScale
from ..._problem.evaluate import Evaluation, evaluate
from ..._problem.objective import Objective

_LEAK = 1e-5
"""A gradient with more than this share along a flat direction is of something undetermined."""


class Spread(NamedTuple):
    """The covariance of the natural values as halfᵀ half, in the determined directions."""

    half: np.ndarray
    flat: np.ndarray
    """Its non-zero rows span the other directions, with each unknown measured in its unit."""
    units: np.ndarray
    """The error that each unknown would have if the others were known, or else infinity."""

    def standard_errors(self, gradients: np.ndarray) -> np.ndarray:
        """One for each row of `gradients`; infinite for a function that the data leave open."""
        errors = np.linalg.norm(gradients @ self.half.T, axis=-1)
        felt = np.isfinite(self.units)
        scaled = gradients * np.where(felt, self.units, 0)
        leak = np.linalg.norm(scaled @ self.flat.T, axis=-1)
        unfelt = np.any(np.abs(gradients[..., ~felt]) > 0, axis=-1)
        return np.where(unfelt | (leak > _LEAK * np.linalg.norm(scaled, axis=-1)), np.inf, errors)


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """A problem to first order about an optimum, on the same terms as a fit's Wald errors."""

    evaluation: Evaluation
    spread: Spread
    degrees_of_freedom: int
    estimated: np.ndarray
    """For each measurement, a number for its estimated noise level; -1 if that is given."""
    estimated_variance: bool
    """Whether any of those is of normal noise, which calls for Student's t."""

    @classmethod
    def of(cls, problem: Objective, x: np.ndarray) -> "Linearisation":
        packed = problem.packed
        evaluation = evaluate(packed, packed.box.to_natural(x))
        problem.require_solved(evaluation.outcome)
        errors = wald(packed, x, evaluation)
        estimated, only_noise = _estimated(problem, evaluation)
        freedom = errors.degrees_of_freedom + int(np.sum(~errors.at_bound[only_noise]))
        kinds = problem.measurements.distributions
        normal = np.array([isinstance(kind, Gaussian) for kind in kinds])
        normal = normal[problem.measurements.kind] & (estimated >= 0)
        weights = np.where(normal & (freedom > 0), np.sqrt(max(freedom, 0) / normal.size), 1)
        spread = _spread(problem, evaluation, x, errors.at_bound, weights)
        return cls(evaluation, spread, freedom, estimated, bool(normal.any()))

    def require_freedom(self) -> None:
        if self.degrees_of_freedom <= 0:
            raise InputError(
                "There are no more values than parameters, so the residuals say nothing of the "
                "noise. Give its level, as in `noise=jx.Normal(sigma=0.1)`, or add data."
            )


def _spread(
    problem: Objective, evaluation: Evaluation, x: np.ndarray, held: np.ndarray, weights: np.ndarray
) -> Spread:
    packed, count = problem.packed, held.size
    root = information_root(packed, evaluation, packed.box.to_natural(x))[problem.cells]
    root = root * weights[:, None, None]
    width = root.shape[-1]
    prior = prior_root(evaluation, np.arange(count), width)
    root = np.vstack([root.reshape(-1, width), prior])
    norms = np.linalg.norm(root, axis=0)
    free = np.flatnonzero(np.append(~held, np.ones(width - count, bool)) & (norms > 0))
    half = flat = np.zeros((0, width))
    if free.size:
        spectrum = decompose(root[:, free], resolution(packed), np.zeros(free.size))
        half, flat = np.zeros((2, free.size, width))
        half[:, free], flat[:, free] = spectrum.half, spectrum.null
    with np.errstate(divide="ignore"):
        return Spread(half[:, :count], flat[:, :count], 1 / norms[:count])


def _estimated(problem: Objective, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """The groups by noise level; and the unknowns that set nothing but one, as in PEtab."""
    measured, jacobian = problem.measurements, np.asarray(evaluation.jacobian)
    groups, levels = measured.level, np.zeros(0, int)
    if jacobian.shape[2] > 1:
        unknowns = np.asarray(problem.packed.experiments.unknowns)[measured.experiment]
        by_mean, by_scale = np.moveaxis(jacobian[problem.cells] != 0, 1, 0)
        only_noise = by_scale & ~np.isin(unknowns, unknowns[by_mean])
        first = np.where(only_noise, unknowns, unknowns.max()).min(axis=1)
        groups = np.where(only_noise.any(axis=1), len(measured.levels) + first, groups)
        levels = np.unique(unknowns[only_noise])
    continuous = np.array([isinstance(d, LocationScale) for d in measured.distributions])
    return np.where(continuous[measured.kind], groups, -1), levels
