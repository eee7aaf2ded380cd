"""The equations' right-hand side: scalar arithmetic, or for a large model a few array operations."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._linalg.sparse_product import ConstantMatrix
from .expressions import ONE, OPERATIONS, Expr, apply, number, walk
from .tape import Tape, Vector

_MOST_SCALAR_STEPS = 600
"""Scalar code runs faster, but its compilation time grows with every operation."""


def vector_field_of(slopes: Sequence[Expr], slots: Mapping[str, int]) -> "Tape | MatrixForm":
    tape = Tape.of(slopes, slots)
    return tape if len(tape.steps) <= _MOST_SCALAR_STEPS else MatrixForm.of(slopes, slots)


class _Products(NamedTuple):
    """Products of entries of one array, of other formulas, and of ones to fill short rows."""

    others: Tape
    picks: tuple[tuple[int, ...], ...]
    """For each position in the products, where its factors lie in the array, then the others."""

    @classmethod
    def of(
        cls,
        rows: list[list[Expr]],
        entries: Mapping[Expr, int],
        size: int,
        slots: Mapping[str, int],
    ) -> "_Products":
        width = max(map(len, rows), default=0)
        rows = [row + [ONE] * (width - len(row)) for row in rows]
        others = list(dict.fromkeys(x for row in rows for x in row if x not in entries))
        index = {**entries, **{other: i for i, other in enumerate(others, size)}}
        picks = tuple(tuple(index[factor] for factor in column) for column in zip(*rows))
        return cls(Tape.of(others, slots), picks)

    def factors(self, array: Vector, t: Array, y: Array, slots: Vector) -> list[Array]:
        if self.others.results:
            array = jnp.concatenate([array, self.others(t, y, slots)])
        return [ConstantMatrix.picking(picks, array.size) @ array for picks in self.picks]


class MatrixForm(NamedTuple):
    """Formulas as one matrix times a vector of products, as in mass-action kinetics.

    Whatever else they hold counts as a factor. The traced program then hardly grows with the number
    of reactions.
    """

    constants: _Products
    variables: _Products
    matrix: tuple[tuple[int, int, float], ...]
    shape: tuple[int, int]

    @classmethod
    def of(cls, slopes: Sequence[Expr], slots: Mapping[str, int]) -> "MatrixForm":
        sums = _expand(slopes)
        terms = {term: None for row in sums for term in row}
        column = {term: position for position, term in enumerate(terms)}
        factors = [_factors(term) for term in terms]
        nodes = walk(slopes)
        states = {node: int(node.label) for node in nodes if node.kind == "state"}
        given = {node: slots[node.name] for node in nodes if node.kind == "slot"}
        constant = [[x for x in row if not x.varies] for row in factors]
        varying = [[x for x in row if x.varies] for row in factors]
        return cls(
            _Products.of(constant, given, len(slots), slots),
            _Products.of(varying, states, len(slopes), slots),
            tuple((i, column[term], c) for i, row in enumerate(sums) for term, c in row.items()),
            (len(slopes), len(terms)),
        )

    def __call__(self, t: Array, y: Array, slots: Vector) -> Array:
        factors = self.constants.factors(slots, t, y, slots)
        factors += self.variables.factors(y, t, y, slots)
        products = OPERATIONS["multiply"].on_arrays(*factors or [jnp.ones(self.shape[1])])
        return ConstantMatrix(self.shape, *np.reshape(self.matrix, (-1, 3)).T) @ products


class _Monomial:
    """Factors with whole exponents. Their order is kept, but does not count in comparisons."""

    def __init__(self, powers: Mapping[Expr, int]):
        self.powers = {base: power for base, power in powers.items() if power}
        self._key = frozenset(self.powers.items())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Monomial) and self._key == other._key


_Sum = dict[_Monomial, float]


def _expand(roots: Sequence[Expr]) -> list[_Sum]:
    """Each formula as a sum of monomials, with their coefficients."""
    sums: dict[Expr, _Sum] = {}
    for node in walk(roots):
        if node.kind == "number":
            sums[node] = {_Monomial({}): node.value} if node.value else {}
        elif node.kind == "add" and node.varies:
            sums[node] = _added([sums[arg] for arg in node.args])
        elif powers := _powers(node):
            sums[node] = _multiplied(powers, sums)
        else:
            sums[node] = {_Monomial({node: 1}): 1.0}
    return [sums[root] for root in roots]


def _powers(node: Expr) -> list[tuple[Expr, int]]:
    """A product, quotient or square as bases with exponents. Nothing for any other operation."""
    if node.kind == "multiply":
        return [(arg, 1) for arg in node.args]
    if node.kind == "divide":
        return [(node.args[0], 1), (node.args[1], -1)]
    if node.kind == "power" and node.args[1] is number(2):
        return [(node.args[0], 2)]
    return []


def _added(parts: list[_Sum]) -> _Sum:
    total: _Sum = {}
    for part in parts:
        for term, coefficient in part.items():
            total[term] = total.get(term, 0.0) + coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def _multiplied(powers: list[tuple[Expr, int]], sums: Mapping[Expr, _Sum]) -> _Sum:
    """Only constants are multiplied into a sum, so the number of terms never grows."""
    moving = [(base, power) for base, power in powers if base.varies]
    spread = moving[0][0] if len(moving) == 1 and moving[0][1] == 1 else None
    scale, common = 1.0, Counter[Expr]()
    for base, power in powers:
        if base is not spread:
            whole = len(sums[base]) != 1
            [(term, coefficient)] = [(_Monomial({base: 1}), 1.0)] if whole else sums[base].items()
            scale *= coefficient**power
            common.update({factor: power * own for factor, own in term.powers.items()})
    result = {}
    for term, coefficient in (sums[spread] if spread else {_Monomial({}): 1.0}).items():
        combined = common.copy()
        combined.update(term.powers)
        result[_Monomial(combined)] = scale * coefficient
    return result


def _factors(term: _Monomial) -> list[Expr]:
    factors = []
    for base, power in term.powers.items():
        factors += [base] * power if power in (1, 2) else [apply("power", base, power)]
    return factors
