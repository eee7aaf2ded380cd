"""The residual degrees of freedom, n - p, and what they mean for an estimated noise level.

The rule is that of ordinary least squares: a normal variance is RSS / (n - p), not its
maximum-likelihood value RSS / n, and intervals then use Student's t. It makes no difference whether
the level is concentrated out of the likelihood or is an unknown that sets an output of the model.
"""

import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._problem.evaluate import Evaluation
from .._problem.packed import PackedProblem
from .information import Information


class Freedom(NamedTuple):
    """Degrees of freedom. The arrays are by experiment and row, like the likelihood's.

    Attributes:
        count: The number of measured values, n.
        residual: n - p, where p counts the directions that the data determine among the unknowns
            that are not held at a bound and do more than set a noise level. Exact constraints
            take directions away.
        groups: A number for the estimated level of each cell's continuous noise, or else -1.
        normal: Which cells have normal noise of an estimated level.
        has_estimated_level: Whether any level is estimated, a dispersion of counts included.
        constraints: How many independent exact constraints there are.
    """

    count: int
    residual: int
    groups: np.ndarray
    normal: np.ndarray
    has_estimated_level: bool
    constraints: int = 0

    @property
    def for_intervals(self) -> float:
        """The degrees of freedom of Student's t. They are infinite if no variance is estimated."""
        return self.residual if self.normal.any() else math.inf

    @property
    def noise_is_unknown(self) -> bool:
        """Whether a level is to be estimated, and no residuals are left to do so."""
        return self.has_estimated_level and self.residual <= 0

    @property
    def noise_factors(self) -> np.ndarray:
        """What takes each cell's level from its maximum-likelihood value to that of RSS / (n - p)."""
        factor = math.sqrt(self.count / self.residual) if self.residual > 0 else 1.0
        return np.where(self.normal, factor, 1.0)

    def share(self, count: int) -> float:
        """The degrees of freedom that fall to so many of the values."""
        self.require_known_noise()
        return count * self.residual / self.count

    def require_known_noise(self) -> None:
        if self.residual <= 0:
            raise InputError(
                "There are no more values than parameters, so the residuals say nothing of the "
                "noise. Give its level, as in `noise=jx.Normal(sigma=0.1)`, or add data."
            )


def degrees_of_freedom(
    packed: PackedProblem, evaluation: Evaluation, information: Information, held: np.ndarray
) -> Freedom:
    """The degrees of freedom when the unknowns that the mask `held` picks were not estimated."""
    likelihood, present = packed.likelihood, np.asarray(packed.likelihood.present)
    of_noise = noise_unknowns(packed, evaluation)
    rank = max(int(information.svd(~held & ~of_noise).rank), 0)
    groups = np.where(present, _level_groups(packed, evaluation, of_noise & ~held), -1)
    continuous = np.array([d.is_location_scale for d in likelihood.distributions])
    normal = np.array([d.uses_student_t for d in likelihood.distributions])
    kind, count = np.asarray(likelihood.kind), int(present.sum())
    return Freedom(
        count=count,
        residual=count - rank,
        groups=np.where(continuous[kind], groups, -1),
        normal=normal[kind] & (groups >= 0),
        has_estimated_level=bool((groups >= 0).any()),
        constraints=information.constraint_count,
    )


def noise_unknowns(packed: PackedProblem, evaluation: Evaluation) -> np.ndarray:
    """Which unknowns set nothing but a noise level, as the sigmas of a PEtab problem do."""
    # By experiment, signal and local unknown.
    moves = np.count_nonzero(np.asarray(evaluation.jacobian), axis=1) > 0
    unknowns = np.asarray(packed.experiments.unknowns)
    found = np.zeros(packed.box.is_log.size, dtype=bool)
    found[unknowns[moves[:, 1:].any(axis=1)]] = True
    found[unknowns[moves[:, 0]]] = False
    return found


def _level_groups(
    packed: PackedProblem, evaluation: Evaluation, estimated: np.ndarray
) -> np.ndarray:
    """A cell's concentrated level; or, numbered after those, an estimated unknown of its level."""
    likelihood = packed.likelihood
    groups = np.asarray(likelihood.level)
    if not estimated.any():
        return groups
    unknowns = np.asarray(packed.experiments.unknowns)[:, None, :]
    sets_level = np.asarray(evaluation.jacobian)[:, :, 1:].any(axis=2) & estimated[unknowns]
    first = np.where(sets_level, unknowns, estimated.size).min(axis=-1)
    return np.where(sets_level.any(axis=-1), len(likelihood.levels) + first, groups)
