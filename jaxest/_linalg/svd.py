"""The truncated SVD of a square root of an information matrix: its rank, inverse and null space.

The information itself is never inverted, since that would square its condition number. No shape
depends on a value, so the same code serves NumPy, with leading batch axes, and JAX transforms.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array, lax

from .._arrays import array_module
from .._stored import stored_as

AnyArray: TypeAlias = np.ndarray | Array

# Limits on `null_error`. The lower leaves room for the error of a gradient that is tested against
# the null space. The upper keeps a true share of that space from passing for error.
_LEAST_NULL_ERROR, _MOST_NULL_ERROR = 1e-7, 1e-3
# Two parameters belong to one group if their shares of the null space correlate by more than this.
LEAST_COUPLING = 1e-3
_ROUNDED_SHARE = 1e-14


@stored_as("Spectrum", inverse_root="half", null_space="null", null_error="tilt")
class TruncatedSVD(NamedTuple):
    """The directions that a root determines, and those that it does not.

    Attributes:
        inverse_root: Its Gram matrix is the covariance within the determined directions.
        null_space: Its non-zero rows are an orthonormal basis of the other directions, for
            parameters that are multiplied by `scales`.
        scales: What each column of the root was divided by.
        null_error: The angle by which the error of the root may have turned the null space.
        rank: The number of determined directions, or -1 if the root is not finite.
    """

    inverse_root: np.ndarray
    null_space: np.ndarray
    scales: np.ndarray
    null_error: np.ndarray
    rank: np.ndarray

    @property
    def undetermined(self) -> np.ndarray:
        """Which parameters move along a direction that is not determined."""
        return (self.null_space**2).sum(axis=-2) > self.null_error[..., None] ** 2

    @property
    def constraint_count(self) -> int:
        """How many directions `restricted_svd` has ruled out."""
        return self.null_space.shape[-1] - self.null_space.shape[-2]

    def covariance(self) -> np.ndarray:
        """An undetermined parameter has infinity on the diagonal, and NaN beside it."""
        with np.errstate(over="ignore", invalid="ignore"):  # On a plateau, errors may overflow.
            return marked(self.inverse_root.mT @ self.inverse_root, self.undetermined)

    def variances(self) -> np.ndarray:
        """The diagonal of `covariance`."""
        return np.diag(self.covariance())

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        """Within the determined directions."""
        return self.inverse_root.T @ (self.inverse_root @ vector)

    def along_null_space(self, scaled: np.ndarray) -> np.ndarray:
        """The projection of a vector that has been multiplied by `scales`."""
        return self.null_space.T @ (self.null_space @ scaled)

    def inverse_times(self, factor: float) -> "TruncatedSVD":
        """With every error times this factor."""
        return self._replace(inverse_root=factor * self.inverse_root)

    def propagate(self, gradients: np.ndarray) -> np.ndarray:
        """The covariance of the functions whose gradients are these rows: the delta method."""
        root = gradients @ self.inverse_root.T
        return marked(root @ root.T, self.leaves_open(gradients))

    def standard_errors(self, gradients: np.ndarray) -> np.ndarray:
        """The root of the diagonal of `propagate`, which is quick for thousands of functions."""
        errors = np.linalg.norm(gradients @ self.inverse_root.T, axis=-1)
        return np.where(self.leaves_open(gradients), np.inf, errors)

    def leaves_open(self, gradients: np.ndarray) -> np.ndarray:
        """Which functions change along the null space, and so are not determined.

        A function may be determined although its parameters are not, as is a product of two
        confounded factors.
        """
        scaled = gradients / self.scales
        along_null_space = np.linalg.norm(scaled @ self.null_space.T, axis=-1)
        return along_null_space > self.null_error * np.linalg.norm(scaled, axis=-1)

    def groups(self) -> list[list[int]]:
        """Parameters that can change together with no effect. One alone has no effect."""
        null_space = np.asarray(self.null_space)
        projector = np.abs(null_space.T @ null_space)
        sizes = np.sqrt(np.diag(projector))
        coupled = projector > LEAST_COUPLING * np.outer(sizes, sizes)
        groups: list[list[int]] = []
        for index in np.flatnonzero(self.undetermined).tolist():
            joined = [group for group in groups if coupled[index, group].any()]
            groups = [group for group in groups if group not in joined]
            groups.append(sorted([index, *(member for group in joined for member in group)]))
        return sorted(groups)


def truncated_svd(root: AnyArray, resolution: AnyArray | float, floors: AnyArray) -> TruncatedSVD:
    """Decompose a root that has a column for each parameter. One that is not finite gives NaN.

    Args:
        root: Its Gram matrix is the information.
        resolution: Its relative error. A singular value below this share of the largest cannot be
            told from zero.
        floors: Columns are scaled to length one, so that units do not matter, but are divided by no
            less than their floors, so that a column of mere error is not blown up.
    """
    return truncated_svd_with_basis(root, resolution, floors)[0]


def truncated_svd_with_basis(
    root: AnyArray, resolution: AnyArray | float, floors: AnyArray
) -> tuple[TruncatedSVD, np.ndarray]:
    """Also the left singular vectors. Times `inverse_root`, they give pinv(root) transposed."""
    xp = array_module(root, resolution, floors)
    count, size = root.shape[-2:]
    finite = xp.isfinite(root).all(axis=(-2, -1))
    root = xp.where(finite[..., None, None], root, 0.0)
    scales = xp.fmax(xp.linalg.norm(root, axis=-2), floors)
    scales = xp.where(scales > 0, scales, 1.0)
    # The covariance does not depend on the scales, and a norm has no derivative at zero.
    scales = scales if xp is np else lax.stop_gradient(scales)
    scaled = root / scales[..., None, :]
    if count < size:  # Rows of zeros make the SVD return the whole null space.
        scaled = xp.pad(scaled, [(0, 0)] * (root.ndim - 2) + [(0, size - count), (0, 0)])
    basis, singular, directions = xp.linalg.svd(scaled, full_matrices=False)
    error = resolution * singular.max(axis=-1, initial=1.0)
    kept = singular > error[..., None]
    inverse = kept / xp.where(kept, singular, 1.0)
    inverse_root = directions * inverse[..., None] / scales[..., None, :]
    # Error turns the null space by its size over the gap to the next singular value.
    null_error = error * inverse.max(axis=-1, initial=0.0)
    svd = TruncatedSVD(
        inverse_root=xp.where(finite[..., None, None], inverse_root, xp.nan),
        null_space=directions * (~kept & finite[..., None])[..., None],
        scales=scales,
        null_error=xp.asarray(xp.clip(null_error, _LEAST_NULL_ERROR, _MOST_NULL_ERROR)),
        rank=xp.where(finite, kept.sum(axis=-1), -1),
    )
    return svd, basis[..., :count, :]


def null_space(rows: np.ndarray, resolution: float) -> np.ndarray:
    """Orthonormal columns that span all directions at right angles to the rows."""
    lengths = np.linalg.norm(rows, axis=1)
    units = rows[lengths > 0] / lengths[lengths > 0, None]
    if not units.size:
        return np.eye(rows.shape[1])
    _, singular, directions = np.linalg.svd(units, full_matrices=len(units) < rows.shape[1])
    basis = directions[np.sum(singular > resolution * singular[0]) :].T
    # A coordinate that the rows fix is left with rounding, where it should have no share at all.
    return basis * (np.linalg.norm(basis, axis=1, keepdims=True) > _ROUNDED_SHARE)


def restricted_svd(
    root: np.ndarray, resolution: float, floors: np.ndarray, normals: np.ndarray, parallel: float
) -> TruncatedSVD:
    """`truncated_svd` for parameters that can only move at right angles to the rows of `normals`.

    Its rank counts the directions that are left to move in, and that the root determines. Normals
    at a smaller angle than `parallel` count as one.
    """
    scales = np.fmax(np.linalg.norm(root, axis=0), floors)
    scales = np.where(scales > 0, scales, 1.0)
    basis = null_space(normals / scales, parallel)
    reduced = root / scales @ basis
    # One floor for all columns keeps the basis orthonormal, and a column of mere error small.
    floor = np.nan_to_num(np.linalg.norm(reduced, axis=0)).max(initial=1.0)
    svd = truncated_svd(reduced, resolution, np.full(basis.shape[1], floor))
    return svd._replace(
        inverse_root=svd.inverse_root @ basis.T / scales,
        null_space=svd.null_space @ basis.T,
        scales=scales,
    )


def marked(covariance: np.ndarray, undetermined: np.ndarray) -> np.ndarray:
    """With infinity on the diagonal for what is undetermined, and NaN beside it."""
    xp = array_module(covariance, undetermined)
    marks = np.where(np.eye(undetermined.shape[-1], dtype=bool), np.inf, np.nan)
    marks = xp.broadcast_to(marks, covariance.shape)
    return xp.where(undetermined[..., :, None] | undetermined[..., None, :], marks, covariance)
