"""Square matrices, dense or sparse, as an implicit solver needs its Jacobian."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import dense, sparse

Columns = Float[Array, "n m"]


class Factors(eqx.Module):
    @abc.abstractmethod
    def solve(self, rhs: Columns) -> Columns: ...


class SquareMatrix(eqx.Module):
    @abc.abstractmethod
    def factorise(self, shift: Array | float, h: Array | float) -> Factors:
        """Those of shift I - h times this matrix. If they cannot be trusted, they solve to NaN."""

    @abc.abstractmethod
    def magnitudes_times(self, x: Columns) -> Columns:
        """The product with each entry of this matrix made positive."""

    @abc.abstractmethod
    def transposed(self) -> "SquareMatrix": ...


class DenseSquare(SquareMatrix):
    values: Float[Array, "n n"]

    def factorise(self, shift: Array | float, h: Array | float) -> Factors:
        return _Inverse(dense.invert(shift * jnp.eye(len(self.values)) - h * self.values))

    def magnitudes_times(self, x: Columns) -> Columns:
        return dense.apply(jnp.abs(self.values), x)

    def transposed(self) -> SquareMatrix:
        return DenseSquare(self.values.T)


class SparseSquare(SquareMatrix):
    pattern: sparse.Pattern = eqx.field(static=True)
    values: Float[Array, " entries"]

    def factorise(self, shift: Array | float, h: Array | float) -> Factors:
        pattern, scaled = self.pattern, h * self.values
        shifted = jnp.where(pattern.rows == pattern.columns, shift, 0) - scaled
        sizes = jnp.abs(shift) + jnp.abs(scaled[: pattern.size])
        return _SparseLU(pattern, sparse.factorise(pattern, shifted, sizes))

    def magnitudes_times(self, x: Columns) -> Columns:
        return sparse.multiply(self.pattern, jnp.abs(self.values), x)

    def transposed(self) -> SquareMatrix:
        return SparseSquare(self.pattern.transposed, self.values)


class _Inverse(Factors):
    values: Float[Array, "n n"]

    def solve(self, rhs: Columns) -> Columns:
        return dense.apply(self.values, rhs)


class _SparseLU(Factors):
    pattern: sparse.Pattern = eqx.field(static=True)
    values: sparse.LU

    def solve(self, rhs: Columns) -> Columns:
        return sparse.solve(self.pattern, self.values, rhs)
