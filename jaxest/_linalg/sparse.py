"""Sparse square matrices, and their LU factorisation inside a compiled loop.

The pattern is known when a program is traced. So are the order of the pivots and every operation of
the factorisation, which become the rows of a table. The last pivots often fill in completely, and
are then left to a dense inverse.
"""

import functools
import heapq
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import dense
from .sparse_product import ConstantMatrix, take
from .tables import TERMS, combine_rows, entry, run_table

_DENSE_ADVANTAGE = 12
"""Dense elimination takes n³ products, but on whole SIMD vectors each is this much faster."""
_MOST_PRODUCTS = 5_000_000
"""Bounds the memory of the tables."""
_MOST_GROWTH = 1e8
"""A pivot that has grown this much has lost half of its digits to a tiny one before it."""
_LARGEST_TAIL = 60
"""The largest dense block whose arithmetic XLA keeps inside the kernel."""
_SOLVES = 10
"""About how many solves a factorisation serves."""


class _Update(NamedTuple):
    """x[target] = (x[target] - Σ factors[left] x[right]) / factors[divisor], over the `pairs`."""

    target: int
    divisor: int
    pairs: Sequence[tuple[int, int]]


def colour_columns(count: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Columns of one colour share no row, so one product with the matrix reveals them all."""
    rows_of = _grouped(count, columns, rows)
    taken, colours = [0] * (rows.max(initial=0) + 1), np.zeros(count, int)  # For each row, as bits.
    for column in sorted(range(count), key=lambda column: -len(rows_of[column])):
        used = functools.reduce(int.__or__, (taken[row] for row in rows_of[column]), 0)
        free = ~used & (used + 1)
        colours[column] = free.bit_length() - 1
        for row in rows_of[column]:
            taken[row] |= free
    return colours


class Pattern:
    """Where a square matrix may be nonzero. That includes its diagonal, whose entries come first."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray):
        others = np.unique((rows * size + columns)[rows != columns])
        self.size = size
        self.rows = np.concatenate([np.arange(size), others // size])
        self.columns = np.concatenate([np.arange(size), others % size])

    @functools.cached_property
    def transposed(self) -> "Pattern":
        """The pattern of the transpose, with its entries in the same order."""
        pattern = Pattern(self.size, self.rows, self.columns)
        pattern.rows, pattern.columns = self.columns, self.rows
        return pattern

    @functools.cached_property
    def colours(self) -> np.ndarray:
        return colour_columns(self.size, self.rows, self.columns)

    @functools.cached_property
    def elimination(self) -> list[tuple[int, list[int], list[int]]]:
        """Each pivot in turn, with the rows below it and the columns to its right.

        The next is the diagonal entry whose elimination takes the fewest operations (Markowitz, 1957).
        There are none if the factors fill in so far that a dense matrix is faster.
        """
        off = slice(self.size, None)
        right = [set(x) for x in _grouped(self.size, self.rows[off], self.columns[off])]
        below = [set(x) for x in _grouped(self.size, self.columns[off], self.rows[off])]
        waiting = [(len(right[k]) * len(below[k]), k) for k in range(self.size)]
        heapq.heapify(waiting)
        steps, done, budget = [], set(), min(self.size**3 // _DENSE_ADVANTAGE, _MOST_PRODUCTS)
        while waiting:
            cost, k = heapq.heappop(waiting)
            if k in done or cost != len(right[k]) * len(below[k]):
                continue
            done.add(k)
            if (budget := budget - cost) < 0:
                return []
            steps.append((k, sorted(below[k]), sorted(right[k])))
            for i in below[k]:
                right[i] |= right[k]
                right[i] -= {i, k}
            for j in right[k]:
                below[j] |= below[k]
                below[j] -= {j, k}
            for other in below[k] | right[k]:
                heapq.heappush(waiting, (len(right[other]) * len(below[other]), other))
        return steps

    @functools.cached_property
    def tables(self) -> "_Tables":
        return _tables(self)


class _Tables(NamedTuple):
    entries: int
    """Those of the matrix, and then the fill. A one and a zero follow them, for padding."""
    factorise: np.ndarray
    solve: np.ndarray
    forward: int
    """How many rows of `solve` come before the dense block."""
    tail: np.ndarray
    """The rows and columns of that block."""
    tail_entries: np.ndarray


class LU(NamedTuple):
    weights: Float[Array, "rows terms"]
    """One row for each of the table that solves."""
    tail_inverse: Float[Array, "tail tail"] | None


def factorise(pattern: Pattern, values: Float[Array, " entries"], sizes: Array) -> LU:
    """The factors, which solve to NaN if the fixed pivots do not suit these values.

    `sizes` are those of the diagonal entries, had nothing in them cancelled. A tiny pivot in a
    regular matrix makes a later one huge, and that test does not depend on the units of the rows.
    """
    tables = pattern.tables
    padding = np.append(np.zeros(tables.entries - values.size), [1.0, 0.0])
    factors = run_table(tables.factorise, jnp.concatenate([values, padding]), _eliminated)
    is_stable = jnp.all(jnp.abs(factors[: pattern.size]) <= _MOST_GROWTH * sizes)
    divisors, lefts = take(factors, tables.solve[:, 1:2]), take(factors, tables.solve[:, 2:-TERMS])
    weights = jnp.concatenate([jnp.ones_like(divisors), -lefts], axis=1)
    inverse = dense.invert(take(factors, tables.tail_entries)) if tables.tail.size else None
    return LU(weights * (jnp.where(is_stable, 1, jnp.nan) / divisors), inverse)


def solve(pattern: Pattern, factors: LU, rhs: Float[Array, "n m"]) -> Float[Array, "n m"]:
    tables, (weights, inverse) = pattern.tables, factors
    x, table = rhs[:, 0] if rhs.shape[1] == 1 else rhs, tables.solve[:, [0, *range(-TERMS, 0)]]
    if inverse is None:
        return combine_rows(table, weights, x).reshape(rhs.shape)
    x = combine_rows(table[: tables.forward], weights, x)
    tail = dense.apply(inverse, take(x, tables.tail).reshape(len(inverse), -1))
    places = np.arange(len(x))
    places[tables.tail] = len(x) + np.arange(len(inverse))
    x = take(jnp.concatenate([x, tail.reshape(-1, *x.shape[1:])]), places)
    return combine_rows(table, weights, x, first=tables.forward).reshape(rhs.shape)


def multiply(pattern: Pattern, values: Array, x: Float[Array, "n m"]) -> Float[Array, "n m"]:
    by_rows = ConstantMatrix((pattern.size, values.size), pattern.rows, np.arange(values.size))
    return by_rows @ (values[:, None] * take(x, pattern.columns))


def _tables(pattern: Pattern) -> _Tables:
    index = {
        entry: i for i, entry in enumerate(zip(pattern.rows.tolist(), pattern.columns.tolist()))
    }
    sums: dict[int, list[tuple[int, int]]] = {}
    lower, upper = [[] for _ in range(pattern.size)], [[] for _ in range(pattern.size)]
    finished, split = [], pattern.size - _tail_size(pattern)
    order = [k for k, _, _ in pattern.elimination]
    head, tail = order[:split], order[split:]
    for k, below, right in pattern.elimination[:split]:
        column, row = [index[i, k] for i in below], [index[k, j] for j in right]
        finished += [(entry, None) for entry in (k, *row)] + [(entry, k) for entry in column]
        upper[k] = list(zip(row, right))
        for i, left in zip(below, column):
            lower[i].append((left, k))
            for j, above in zip(right, row):
                sums.setdefault(index.setdefault((i, j), len(index)), []).append((left, above))
    one, zero = len(index), len(index) + 1
    block = np.array([[index.get((i, j), zero) for j in tail] for i in tail], int)
    finished += [(entry, None) for entry in block.ravel().tolist()]
    factorise = [_Update(e, one if k is None else k, sums.get(e, ())) for e, k in finished]
    forward = _table([_Update(k, one, lower[k]) for k in order], one, zero, in_place=False)
    backward = _table(
        [_Update(k, k, upper[k][::-1]) for k in head[::-1]], one, zero, in_place=False
    )
    factorisation, solve = (
        _table(factorise, one, zero, in_place=True),
        np.vstack([forward, backward]),
    )
    return _Tables(one, factorisation, solve, len(forward), np.array(tail, int), block)


def _tail_size(pattern: Pattern) -> int:
    """How many of the last pivots to leave to a dense inverse, for the least time."""
    last = pattern.elimination[:0:-1][:_LARGEST_TAIL]
    sparse = [len(b) * len(r) + _SOLVES * (len(b) + len(r) + 1) for _, b, r in last]
    sizes = np.arange(len(last) + 1)
    # The constant stands for the loops and copies that a separate block needs.
    costs = (sizes**3 + _SOLVES * sizes**2) / 6 + 2000 * (sizes > 0)
    return int(np.argmin(costs - np.cumsum([0, *sparse])))


def _table(updates: Iterable[_Update], one: int, zero: int, in_place: bool) -> np.ndarray:
    """Rows are sorted by how many must precede them, so that the processor can overlap neighbours."""
    rows, depths, depth_of = [], [], {}
    for target, divisor, pairs in updates:
        for start in range(0, max(len(pairs), divisor != one), TERMS):
            part = [*pairs[start : start + TERMS]]
            lefts, rights = zip(*part, *[(zero, target)] * (TERMS - len(part)))
            last = divisor if start + TERMS >= len(pairs) else one
            read = (target, *rights, *((last, *lefts) if in_place else ()))
            depth_of[target] = 1 + max(depth_of.get(entry, 0) for entry in read)
            rows.append((target, last, *lefts, *rights))
            depths.append(depth_of[target])
    return np.array(rows, int).reshape(-1, 2 + 2 * TERMS)[np.argsort(depths, kind="stable")]


def _eliminated(factors: Array, _: Array, row: Sequence[Array]) -> Array:
    target, divisor, *others = (entry(factors, index) for index in row)
    return (target - sum(a * b for a, b in zip(others[:TERMS], others[TERMS:]))) / divisor


def _grouped(size: int, keys: np.ndarray, values: np.ndarray) -> list[list[int]]:
    groups: list[list[int]] = [[] for _ in range(size)]
    for key, value in zip(keys.tolist(), values.tolist()):
        groups[key].append(value)
    return groups
