"""The SVD of a square root of the Fisher information: covariance, rank and what is undetermined.

No shape depends on a value, so the same code serves NumPy, with leading batch axes, and JAX
transforms. The information itself is never inverted, since that would square its condition number.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax

from .._arrays import array_module

_LEAST_TILT, _MOST_TILT = 1e-7, 1e-3


class Spectrum(NamedTuple):
    half: Any
    """halfᵀ half is the covariance within the directions that are determined."""
    null: Any
    """Its non-zero rows are an orthonormal basis of the others, in units of 1 / scales."""
    scales: Any
    """What each column of the root was divided by."""
    tilt: Any
    """How far the error of the root may have turned the null space."""
    rank: Any

    @property
    def lost(self) -> Any:
        """Which parameters move along a direction that is not determined."""
        return (self.null**2).sum(axis=-2) > self.tilt[..., None] ** 2

    def covariance(self) -> Any:
        """An undetermined parameter has infinity on the diagonal, and NaN beside it."""
        return _marked(self.half.mT @ self.half, self.lost)

    def propagate(self, gradients: np.ndarray) -> np.ndarray:
        """The covariance of functions with these gradients. Some may be determined, like a product
        of two confounded factors, although the parameters in them are not."""
        scaled, spread = gradients / self.scales, gradients @ self.half.T
        leak = np.linalg.norm(scaled @ self.null.T, axis=1)
        return _marked(spread @ spread.T, leak > self.tilt * np.linalg.norm(scaled, axis=1))

    def groups(self) -> list[list[int]]:
        """Parameters that can change together with no effect. One alone has no effect."""
        projector = np.abs(np.asarray(self.null).T @ np.asarray(self.null))
        sizes = np.sqrt(np.diag(projector))
        coupled = projector > 1e-3 * np.outer(sizes, sizes)
        groups: list[list[int]] = []
        for index in np.flatnonzero(self.lost).tolist():
            joined = [group for group in groups if coupled[index, group].any()]
            groups = [group for group in groups if group not in joined]
            groups.append(sorted([index, *(member for group in joined for member in group)]))
        return sorted(groups)


def decompose(root: Any, resolution: Any, floors: Any) -> Spectrum:
    """Columns are scaled to length one, so that units do not matter, but by no less than `floors`,
    so that one of mere error is not blown up. A singular value below `resolution` times the largest
    cannot be told from zero. A root that is not finite gives NaN, and rank -1."""
    return decompose_with_basis(root, resolution, floors)[0]


def decompose_with_basis(root: Any, resolution: Any, floors: Any) -> tuple[Spectrum, Any]:
    """Also the left singular vectors: `basis @ half` is the transposed pseudo-inverse of `root`."""
    xp = array_module(root, resolution, floors)
    count, size = root.shape[-2:]
    finite = xp.isfinite(root).all(axis=(-2, -1))
    root = xp.where(finite[..., None, None], root, 0.0)
    scales = xp.fmax(xp.linalg.norm(root, axis=-2), floors)
    scales = xp.where(scales > 0, scales, 1.0)
    scales = scales if xp is np else lax.stop_gradient(scales)
    padding = [(0, 0)] * (root.ndim - 2) + [(0, max(size - count, 0)), (0, 0)]
    basis, singular, directions = xp.linalg.svd(
        xp.pad(root / scales[..., None, :], padding), full_matrices=False
    )
    error = resolution * xp.maximum(singular[..., 0], 1.0)
    kept = singular > error[..., None]
    inverse = kept / xp.where(kept, singular, 1.0)
    half = directions * inverse[..., None] / scales[..., None, :]
    spectrum = Spectrum(
        half=xp.where(finite[..., None, None], half, xp.nan),
        null=directions * (~kept & finite[..., None])[..., None],
        scales=scales,
        # Error turns the null space by its size over the gap to the next singular value.
        tilt=xp.asarray(xp.clip(error * inverse.max(axis=-1), _LEAST_TILT, _MOST_TILT)),
        rank=xp.where(finite, kept.sum(axis=-1), -1),
    )
    return spectrum, basis[..., :count, :]


def _marked(covariance: Any, lost: Any) -> Any:
    xp = array_module(covariance, lost)
    marks = np.where(np.eye(lost.shape[-1], dtype=bool), np.inf, np.nan)
    marks = xp.broadcast_to(marks, covariance.shape)
    return xp.where(lost[..., :, None] | lost[..., None, :], marks, covariance)
