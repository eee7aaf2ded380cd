"""The rank, inverse and null space of a root that has an arrow's blocks. It runs on the host.

Each block's own columns get a small SVD. What they leave of the shared columns gets another, over
the directions in which the own unknowns follow the shared ones so as to keep the fit.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .arrow import Arrow
from .svd import LEAST_COUPLING, TruncatedSVD, marked, truncated_svd, truncated_svd_with_basis


class BlockRows(NamedTuple):
    """A matrix with a few full rows, and then rows that each touch one block's own columns."""

    full: Float[np.ndarray, "rows columns"]
    blocks: Float[np.ndarray, "blocks rows own"]
    own: Int[np.ndarray, "blocks own"]
    """Padding, -1, has only zeros."""

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each vector along the last axis."""
        own = np.einsum("brc,...bc->...br", self.blocks, vectors[..., self.own])
        own = own.reshape(*vectors.shape[:-1], self.own.size)
        return np.concatenate([vectors @ self.full.T, own], axis=-1)

    def gram_times(self, vector: np.ndarray) -> np.ndarray:
        own = np.einsum("brc,brd,bd->bc", self.blocks, self.blocks, vector[self.own])
        return self.full.T @ (self.full @ vector) + self._spread(own)

    def gram_diagonal(self) -> np.ndarray:
        return np.sum(self.full**2, axis=0) + self._spread(np.sum(self.blocks**2, axis=1))

    def gram(self) -> np.ndarray:
        matrix = self.full.T @ self.full
        np.add.at(matrix, (self.own[:, :, None], self.own[:, None, :]), self._grams())
        return matrix

    def gram_on_arrow(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, column and value of each entry within the arrow. Each pair comes once."""
        everything = np.arange(self.full.shape[1])
        is_shared = ~np.isin(everything, self.own)
        shared = everything[is_shared]
        full = self.full.T[self.own]
        first, second = np.broadcast_arrays(self.own[:, :, None], self.own[:, None, :])
        within = (first >= 0) & (first < second)
        across = ~is_shared | (shared[:, None] < everything)
        rows, columns = np.nonzero(across)
        return (
            np.append(shared[rows], first[within]),
            np.append(columns, second[within]),
            np.append(
                (self.full[:, shared].T @ self.full)[across],
                (full @ full.mT + self._grams())[within],
            ),
        )

    def _grams(self) -> np.ndarray:
        return self.blocks.mT @ self.blocks

    def _spread(self, own: np.ndarray) -> np.ndarray:
        used = self.own >= 0
        return np.bincount(self.own[used], own[used], self.full.shape[1])


class ArrowSVD(NamedTuple):
    """What a `TruncatedSVD` is to a dense root, with the same fields and methods."""

    inverse_root: BlockRows
    null_space: BlockRows
    scales: np.ndarray
    null_error: np.ndarray
    rank: np.ndarray

    @property
    def undetermined(self) -> np.ndarray:
        return self.null_space.gram_diagonal() > self.null_error**2

    def covariance(self) -> np.ndarray:
        """The one thing here that takes memory by the square of the unknowns."""
        with np.errstate(over="ignore", invalid="ignore"):
            return marked(self.inverse_root.gram(), self.undetermined)

    def variances(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.undetermined, np.inf, self.inverse_root.gram_diagonal())

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        return self.inverse_root.gram_times(vector)

    def along_null_space(self, scaled: np.ndarray) -> np.ndarray:
        return self.null_space.gram_times(scaled)

    def propagate(self, gradients: np.ndarray) -> np.ndarray:
        root = self.inverse_root.times(gradients)
        return marked(root @ root.T, self.leaves_open(gradients))

    def standard_errors(self, gradients: np.ndarray) -> np.ndarray:
        errors = np.linalg.norm(self.inverse_root.times(gradients), axis=-1)
        return np.where(self.leaves_open(gradients), np.inf, errors)

    def leaves_open(self, gradients: np.ndarray) -> np.ndarray:
        scaled = gradients / self.scales
        along_null_space = np.linalg.norm(self.null_space.times(scaled), axis=-1)
        return along_null_space > self.null_error * np.linalg.norm(scaled, axis=-1)

    def groups(self) -> list[list[int]]:
        """Unknowns of two blocks can only be confounded through a shared one."""
        if not (undetermined := self.undetermined).any():
            return []
        from scipy.sparse import coo_matrix, csgraph

        first, second, products = self.null_space.gram_on_arrow()
        sizes = np.sqrt(self.null_space.gram_diagonal())
        coupled = np.abs(products) > LEAST_COUPLING * sizes[first] * sizes[second]
        coupled &= undetermined[first] & undetermined[second]
        links = coo_matrix((coupled[coupled], (first[coupled], second[coupled])), (sizes.size,) * 2)
        labels = csgraph.connected_components(links, directed=False)[1]
        groups: dict[int, list[int]] = {}
        for index in np.flatnonzero(undetermined).tolist():
            groups.setdefault(labels[index], []).append(index)
        return sorted(groups.values())

    def inverse_times(self, factor: float) -> "ArrowSVD":
        full, blocks, own = self.inverse_root
        return self._replace(inverse_root=BlockRows(factor * full, factor * blocks, own))


def arrow_svd(
    arrow: Arrow,
    rows: Float[np.ndarray, "blocks rows own+shared"],
    nuisance: Float[np.ndarray, "blocks rows nuisances"],
    diagonal: np.ndarray,
    resolution: float,
    floors: np.ndarray,
    chosen: np.ndarray,
) -> ArrowSVD:
    """Decompose a root for the unknowns that a mask picks. The others have no share in the result.

    Args:
        arrow: The blocks.
        rows: The root, as `arrow.arranged` gives it.
        nuisance: Columns, none of them zero, for further shared unknowns, which the result leaves out.
        diagonal: What is added to the diagonal of the information.
        resolution: As for `truncated_svd`.
        floors: As for `truncated_svd`.
        chosen: The mask.
    """
    width = arrow.width
    finite = all(np.isfinite(part).all() for part in (rows, nuisance, diagonal))
    if not finite:
        rows, nuisance, diagonal = np.zeros_like(rows), nuisance[..., :0], np.zeros_like(diagonal)
    squares = np.sum(rows**2, axis=1)
    squares = arrow.joined(squares[:, :width], squares[:, width:].sum(axis=0))
    scales = np.fmax(np.sqrt(squares + diagonal), floors)
    scales = np.where(scales > 0, scales, 1.0)
    own_units, shared_units = arrow.split(chosen / scales)
    own_priors, shared_priors = arrow.split(np.sqrt(diagonal) * chosen / scales)
    free = np.flatnonzero(shared_units)
    nuisance = _orthonormal(nuisance, resolution)

    own = np.hstack([rows[..., :width] * own_units[:, None], own_priors[:, None] * np.eye(width)])
    shared = np.dstack([rows[..., width + free] * shared_units[free], nuisance])
    shared = np.pad(shared, ((0, 0), (0, width), (0, 0)))
    of_own, basis = truncated_svd_with_basis(own, resolution, np.ones(width))
    explained = (basis.mT @ shared) * of_own.inverse_root.any(axis=2, keepdims=True)
    count, size = shared.shape[-1], own.shape[0] * own.shape[1]
    rest = (shared - basis @ explained).reshape(size, count)
    rest = np.vstack([rest, shared_priors[free, None] * np.eye(free.size, count)])

    # The directions are made orthonormal, so that a singular value means what it does when dense.
    moved = np.zeros((arrow.shared.size, count))
    moved[free, np.arange(free.size)] = 1
    moves = arrow.joined(-of_own.inverse_root.mT @ explained, moved)
    directions, triangle = np.linalg.qr(np.vstack([moves, np.eye(count)[free.size :]]))
    directions = directions[: scales.size] * chosen[:, None]
    rest = np.linalg.qr(rest, mode="r") @ np.linalg.inv(triangle)
    of_shared: TruncatedSVD = truncated_svd(rest, resolution, np.ones(count))

    inverse_root = BlockRows(
        of_shared.inverse_root @ directions.T / scales,
        of_own.inverse_root * own_units[:, None],
        arrow.own,
    )
    null_space = BlockRows(
        of_shared.null_space @ directions.T * finite,
        of_own.null_space * (own_units != 0)[:, None] * finite,
        arrow.own,
    )
    null_error = np.maximum(of_own.null_error.max(), of_shared.null_error)
    rank = np.asarray(of_own.rank.sum() + of_shared.rank - nuisance.shape[-1] if finite else -1)
    found = ArrowSVD(inverse_root, null_space, scales, np.asarray(null_error), rank)
    return found if finite else found.inverse_times(np.nan)


def _orthonormal(columns: np.ndarray, resolution: float) -> np.ndarray:
    """As many columns as are independent, with the same span."""
    blocks, rows, count = columns.shape
    flat = columns.reshape(blocks * rows, count)
    svd = truncated_svd(flat, resolution, np.zeros(count))
    return columns @ svd.inverse_root[: svd.rank].T
