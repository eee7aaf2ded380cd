"""A matrix JᵀJ held as the triangle R of J = QR, whose condition number is J's and not its square.

A least-squares step solves RᵀR step = Jᵀr. These are the seminormal equations: repeated, as an
optimiser does anyway, they are as accurate as a solution by QR (Björck, Linear Algebra Appl. 88,
1987). Q is never formed.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .dense import LARGEST_INLINE, Matrix, gram
from .products import Vector, diagonal_of, gram_times, matvec
from .symmetric import SymmetricMatrix

_DEPENDENT = 1e-13
"""A column of which the earlier ones leave less than this share is their combination."""
_DEPENDENT_RIDGE = 1e-10
"""The share of the diagonal that keeps rounding from moving such a column's coordinate."""
_LEAST_CHOLESKY_PIVOT = 1e-2
"""With pivots above this share of their columns, Cholesky's factor keeps enough digits."""
_LARGEST_DIRECT = 300
"""Up to this many entries, a first try by Cholesky's method would save less than it takes to compile."""
_GRAM_ROUNDING = 1e-14
"""The share of a diagonal entry that elimination may leave of a dependent row."""


class FactoredMatrix(SymmetricMatrix):
    """rootᵀ root."""

    resolves_narrow_valleys = True

    root: Matrix
    dependent: Bool[Array, " size"]

    @classmethod
    def of_triangle(cls, root: Matrix) -> "FactoredMatrix":
        return cls(root, _is_dependent(diagonal_of(root), jnp.sum(root**2, axis=0)))

    @staticmethod
    def ridge_for(pivots: Vector, diagonal: Vector) -> Vector:
        """The `ridge` of a matrix with this diagonal, whose triangle has those pivots."""
        return jnp.where(_is_dependent(pivots, diagonal), _DEPENDENT_RIDGE * diagonal, 0)

    def diagonal(self) -> Vector:
        return jnp.sum(self.root**2, axis=0)

    def ridge(self) -> Vector:
        return jnp.where(self.dependent, _DEPENDENT_RIDGE * self.diagonal(), 0)

    def times(self, vector: Vector) -> Vector:
        return gram_times(self.root, vector)

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        if len(shift) > LARGEST_INLINE:
            from jax.scipy.linalg import cho_solve

            root = triangular_root(jnp.vstack([jnp.diag(jnp.sqrt(shift)), self.root]))
            return lambda vector: cho_solve((root, False), vector)
        inverse = shifted_inverse_root(self.root, shift)
        return lambda vector: gram_times(inverse, vector)

    def bfgs_update(self, step: Vector, change: Vector, wanted: Array) -> "FactoredMatrix":
        """The update of `DenseMatrix`, which changes a root by rank one."""
        image = matvec(self.root, step)
        seen, assumed = jnp.sum(step * change), jnp.sum(image**2)
        unit = image * lax.rsqrt(assumed)
        row = change * lax.rsqrt(seen) - jnp.sum(unit[:, None] * self.root, axis=0)
        updated = self.root + unit[:, None] * row[None, :]
        usable = wanted & self.is_modest_update(seen, assumed)
        return FactoredMatrix(jnp.where(usable, updated, self.root), self.dependent)


def _is_dependent(pivots: Vector, diagonal: Vector) -> Bool[Array, " size"]:
    return pivots**2 <= _DEPENDENT**2 * diagonal


def triangular_root(rows: Float[Array, "rows size"]) -> Matrix:
    """R of rows = QR. For a large matrix, Cholesky's method is tried first, since it is far quicker."""
    count, size = rows.shape
    if size <= LARGEST_INLINE and count * size <= _LARGEST_DIRECT:
        return _gram_schmidt(rows)
    if size <= LARGEST_INLINE:
        product = gram(rows)
        root, careful = semidefinite_root(product), _gram_schmidt
    else:
        product = rows.T @ rows
        root, careful = jnp.linalg.cholesky(product).T, _householder
    accurate = jnp.all(diagonal_of(root) ** 2 >= _LEAST_CHOLESKY_PIVOT**2 * diagonal_of(product))
    return lax.cond(accurate, lambda: root, lambda: careful(rows))


def _householder(rows: Float[Array, "rows size"]) -> Matrix:
    count, size = rows.shape
    return jnp.linalg.qr(jnp.pad(rows, ((0, max(size - count, 0)), (0, 0))), mode="r")


def _gram_schmidt(rows: Float[Array, "rows size"]) -> Matrix:
    return eliminate_columns(rows, rows.shape[1])[0]


def eliminate_columns(rows: Float[Array, "rows size"], count: int) -> tuple[Array, Array]:
    """The first `count` rows of R, and what the first `count` columns leave of the others.

    This is the modified form of Gram-Schmidt, whose R is as accurate as Householder's.
    """
    size = rows.shape[1]
    index = jnp.arange(size)

    def orthogonalise(k: Array, carry: tuple[Array, Matrix]) -> tuple[Array, Matrix]:
        columns, root = carry
        column = lax.dynamic_index_in_dim(columns, k)
        products = jnp.sum(columns * column, axis=1)
        square = lax.dynamic_index_in_dim(products, k, keepdims=False)
        shares = jnp.where((index >= k) & (square != 0), products / square, 0)
        root = jnp.where((index[:count] == k)[:, None], shares[None, :] * jnp.sqrt(square), root)
        return columns - shares[:, None] * column, root

    columns, root = lax.fori_loop(0, count, orthogonalise, (rows.T, jnp.zeros((count, size))))
    return root, columns[count:].T


def semidefinite_root(matrix: Matrix) -> Matrix:
    """Cholesky's factor, with a row of zeros for each pivot that is only rounding."""
    index, least = jnp.arange(len(matrix)), _GRAM_ROUNDING * diagonal_of(matrix)

    def eliminate(k: Array, table: Matrix) -> Matrix:
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        pivot, limit = (lax.dynamic_index_in_dim(v, k, keepdims=False) for v in (row, least))
        row = jnp.where((index < k) | (pivot <= limit), 0, row * lax.rsqrt(pivot))
        rest = table - jnp.where(index > k, row, 0)[:, None] * row[None, :]
        return jnp.where((index == k)[:, None], row[None, :], rest)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def shifted_inverse_root(root: Matrix, shift: Vector) -> Matrix:
    """M with MᵀM = (rootᵀ root + diag(shift))⁻¹.

    Gram-Schmidt on the columns of [root; I], with the rows of I weighted by `shift`, turns that
    identity into the combinations of the columns that are orthonormal.
    """
    size = len(root)
    index, weights = jnp.arange(size), jnp.concatenate([jnp.ones(size), shift])

    def orthogonalise(k: Array, columns: Array) -> Array:
        column = lax.dynamic_index_in_dim(columns, k)
        products = jnp.sum(columns * (column * weights[None, :]), axis=1)
        square = lax.dynamic_index_in_dim(products, k, keepdims=False)
        rest = columns - jnp.where(index > k, products / square, 0)[:, None] * column
        return jnp.where((index == k)[:, None], column * lax.rsqrt(square), rest)

    return lax.fori_loop(0, size, orthogonalise, jnp.hstack([root.T, jnp.eye(size)]))[:, size:]
