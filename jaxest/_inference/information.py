"""The Fisher information in a problem's data, as a square root, and how accurate it is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import array_module
from .._dynamics.kinds import dynamics_of
from .._linalg.arrow_svd import ArrowSVD, arrow_svd
from .._linalg.svd import AnyArray, TruncatedSVD, null_space, restricted_svd, truncated_svd
from .._problem.evaluate import Evaluation, fisher_root, tight_rtol
from .._problem.exact import (
    DEPENDENT_CONSTRAINT,
    Normals,
    constraint_normals,
    exact_terms,
    natural_sizes,
)
from .._problem.objective import Objective
from .._problem.packed import PackedProblem, reduce_by_unknown, to_all_unknowns

ROUNDING = 1e-14
"""The relative error of a value that no solver approximates."""
MARGIN = 10
"""The errors of a solver's steps add up, so a Jacobian is trusted to this many tolerances."""
_DIFFERENCE_ERROR = 1e-7
"""The relative error of a gradient that comes from finite differences."""


class Information(NamedTuple):
    """What the data, and any priors, say about the unknowns on their natural scale.

    Attributes:
        packed: Says which unknowns each experiment has.
        by_local: A root of the data's information, by experiment, row, factor and local unknown,
            and zero for padding.
        of_levels: The same for the logs of those estimated noise levels that bear on the unknowns.
        floors: As for `truncated_svd`.
        resolution: As for `truncated_svd`.
        normals: The gradients of any exact constraints, along which the unknowns cannot move.
        noise_factors: How much larger the noise level of each cell is than those roots have it.
        priors: The information in any priors and penalties, or just its diagonal.
    """

    packed: PackedProblem
    by_local: np.ndarray
    of_levels: np.ndarray
    floors: np.ndarray
    resolution: float
    normals: np.ndarray | None
    noise_factors: np.ndarray
    priors: np.ndarray | None = None

    @property
    def root(self) -> np.ndarray:
        """With a column for each unknown, less what goes into estimating the noise levels."""
        root = _projected_out(self.of_levels, to_all_unknowns(self.packed, self.by_local))
        return root / self.noise_factors[..., None, None]

    def with_noise_times(self, factors: np.ndarray) -> "Information":
        """The information if the noise level of each cell were larger by its factor."""
        return self._replace(noise_factors=self.noise_factors * factors)

    def with_priors(self, evaluation: Evaluation) -> "Information":
        priors = evaluation.prior_information
        return self._replace(priors=None if priors is None else np.asarray(priors))

    def svd(self, chosen: np.ndarray) -> TruncatedSVD | ArrowSVD:
        """For the unknowns that a mask picks. The others are known, and have no share in it."""
        arrow, priors = self.packed.arrow, self.priors
        if arrow is None or self.normals is not None or (priors is not None and priors.ndim == 2):
            return self._dense_svd(chosen)
        count, rows, factors = self.by_local.shape[:3]
        by_local, of_levels = (
            (root / self.noise_factors[..., None, None]).reshape(
                count, rows * factors, root.shape[-1]
            )
            for root in (self.by_local, self.of_levels)
        )
        diagonal = np.zeros(chosen.size) if priors is None else priors
        arranged = arrow.arranged(by_local)
        return arrow_svd(arrow, arranged, of_levels, diagonal, self.resolution, self.floors, chosen)

    @property
    def constraint_count(self) -> int:
        """How many independent exact constraints there are."""
        if self.normals is None:
            return 0
        return self._dense_svd(np.ones(self.floors.size, bool)).constraint_count

    def _dense_svd(self, chosen: np.ndarray) -> TruncatedSVD:
        rows = self.root.reshape(-1, chosen.size)
        if (priors := self.priors) is not None:
            rows = np.vstack([rows, _square_root(priors)])
        rows = rows[rows.any(axis=1)]
        normals = None if self.normals is None else self.normals[:, chosen]
        svd = constrained_svd(rows[:, chosen], self.resolution, self.floors[chosen], normals)
        if chosen.all():
            return svd
        embedding = np.eye(chosen.size)[chosen]
        scales = np.fmax(np.linalg.norm(rows, axis=0), self.floors)
        return svd._replace(
            inverse_root=svd.inverse_root @ embedding,
            null_space=svd.null_space @ embedding,
            scales=np.where(scales > 0, scales, 1.0),
        )


def constrained_svd(
    root: np.ndarray, resolution: float, floors: np.ndarray, normals: np.ndarray | None
) -> TruncatedSVD:
    """Within the directions that exact constraints with these normals allow, if there are any."""
    if normals is None:
        return truncated_svd(root, resolution, floors)
    return restricted_svd(root, resolution, floors, normals, DEPENDENT_CONSTRAINT)


def data_information(
    objective: Objective, values: np.ndarray, evaluation: Evaluation
) -> Information:
    """The information at these natural values, with the noise levels of the evaluation."""
    packed = objective.packed
    root, of_levels = fisher_root(packed, evaluation)
    means = np.einsum("erfu,eru->erf", evaluation.signal_factors, evaluation.signals)
    # An effect that cancels leaves rounding, which scaling would blow up into a real column.
    local = np.asarray(packed.experiments.unknowns)[:, None, None, :]
    changes = np.where(packed.box.is_log, values, np.maximum(np.abs(values), 1))
    is_real = ~(np.abs(root) * changes[local] <= ROUNDING * np.abs(means[..., None]))
    has_effect = reduce_by_unknown(packed, np.maximum, is_real * 1.0) > 0
    root = np.where(has_effect[local] & (local >= 0), root, 0)
    # An estimate may be near zero by chance. Its start then tells what a real change would be.
    starts = np.abs([unknown.value for unknown in objective.unknowns])
    sizes = np.fmax(np.abs(values), np.where(starts > 0, starts, 1))
    floors = np.sqrt(reduce_by_unknown(packed, np.add, _touched(root, means))) / (MARGIN * sizes)
    # An unknown with no effect has no scale from the data, so it is measured by its size.
    floors = np.where(has_effect, floors, 1 / sizes)
    normals = _normals(objective, values)
    jacobian = None if normals is None else np.asarray(normals.jacobian)
    of_levels, unchanged = _bearing_on(root, of_levels), np.ones(root.shape[:2])
    return Information(packed, root, of_levels, floors, resolution(packed), jacobian, unchanged)


def fixed_by_constraints(
    objective: Objective, values: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """Which of the functions with these gradients the exact equalities keep from changing."""
    if (normals := _normals(objective, values)) is None:
        return np.zeros(len(gradients), bool)
    sizes = np.asarray(natural_sizes(objective.packed, values, objective.nominal))
    equalities = np.asarray(normals.jacobian)[np.asarray(normals.two_sided)]
    changes = gradients * sizes
    free = np.linalg.norm(changes @ null_space(equalities * sizes, DEPENDENT_CONSTRAINT), axis=1)
    return free < _DIFFERENCE_ERROR * np.linalg.norm(changes, axis=1)


def _normals(objective: Objective, values: np.ndarray) -> Normals | None:
    if not (terms := exact_terms(objective.packed.terms)):
        return None
    sizes = natural_sizes(objective.packed, values, objective.nominal)
    return constraint_normals(terms, jnp.asarray(values), sizes)


def resolution(packed: PackedProblem) -> float:
    """The relative error to be expected in a Jacobian from `evaluate`."""
    return MARGIN * float(dynamics_of(packed.layout).relative_error(tight_rtol(packed), ROUNDING))


def error_floors(root: AnyArray, means: AnyArray, sizes: AnyArray) -> np.ndarray:
    """The floors under which a relative effect smaller than the solver's tolerance counts as none.

    Args:
        root: Weighted sensitivities, with the parameters as the last axis.
        means: The predictions, weighted alike.
        sizes: What a relative change of each parameter is relative to.
    """
    xp = array_module(root, means, sizes)
    return xp.sqrt(_touched(root, means).reshape(-1, root.shape[-1]).sum(axis=0)) / (MARGIN * sizes)


def _touched(root: AnyArray, means: AnyArray) -> np.ndarray:
    return array_module(root, means).where(root != 0, means[..., None] ** 2, 0.0)


def _square_root(information: np.ndarray) -> np.ndarray:
    if information.ndim == 1:
        return np.diag(np.sqrt(information))
    # With a unit diagonal, the eigenvalues that are mere rounding do not depend on units.
    sizes = np.sqrt(np.diag(information))
    units = np.where(sizes > 0, sizes, 1)
    weights, directions = np.linalg.eigh(information / np.outer(units, units))
    return np.sqrt(np.where(weights > ROUNDING, weights, 0))[:, None] * directions.T * sizes


def _bearing_on(root: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    """The columns of `nuisance` that are not zero; or none, if all are orthogonal to the root."""
    overlap = np.einsum("erfn,erfl->enl", nuisance, root)
    # Usually the level and the mean are orthogonal. Censoring and proportional noise couple them.
    coupled = overlap.any() and np.isfinite(overlap).all()
    return nuisance[..., nuisance.any(axis=(0, 1, 2)) & coupled]


def _projected_out(nuisance: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The root of the Schur complement: what is left when the nuisance parameters are unknown."""
    if not nuisance.size:
        return root
    matrix = root.reshape(-1, root.shape[-1])
    columns = nuisance.reshape(len(matrix), -1)
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    return root - (columns @ np.linalg.lstsq(columns, matrix)[0]).reshape(root.shape)
