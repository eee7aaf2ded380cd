"""The three kinds of switch. Each places a number among some thresholds, numbered in order.

A switch's *side* is k where the number lies exactly on threshold k, and k + 1/2 where it lies between
that and the next. A comparison has the one threshold 0, so its sides are -1/2, 0 and 1/2. Whatever
`<`, `sign` or `floor` would make of the number, it makes of the side too.
"""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float


class Thresholds(abc.ABC):
    """The first operand is the number. Any other gives the thresholds."""

    @abc.abstractmethod
    def __call__(self, *operands: Array) -> Array:
        """The side on which the number lies."""

    @abc.abstractmethod
    def bounds(self, side: Array, *operands: Array) -> tuple[Array, Array]:
        """The thresholds below and above a side. Each rises with the operands that give it."""

    def gaps(self, side: Array, number: Array, *others: Array) -> Float[Array, "2 ..."]:
        """How far the number lies below the lower bound, and above the upper. Neither is positive
        while the side is true."""
        lower, upper = self.bounds(side, *others)
        return jnp.stack([lower - number, number - upper])


class SingleThreshold(Thresholds):
    def __call__(self, *operands: Array) -> Array:
        a, b = operands
        return jnp.where(a > b, 0.5, jnp.where(a < b, -0.5, jnp.where(a == b, 0.0, jnp.nan)))

    def bounds(self, side: Array, *operands: Array) -> tuple[Array, Array]:
        (threshold,) = operands
        return jnp.where(side >= 0, threshold, -jnp.inf), jnp.where(side <= 0, threshold, jnp.inf)


class Integers(Thresholds):
    def __call__(self, *operands: Array) -> Array:
        (number,) = operands
        return (jnp.floor(number) + jnp.ceil(number)) / 2

    def bounds(self, side: Array, *operands: Array) -> tuple[Array, Array]:
        return jnp.floor(side), jnp.ceil(side)


class SortedTable(Thresholds):
    def __call__(self, *operands: Array) -> Array:
        number, table = operands
        first, beyond = (jnp.searchsorted(table, number, side) for side in ("left", "right"))
        return (first + beyond - 1).astype(float) / 2

    def bounds(self, side: Array, *operands: Array) -> tuple[Array, Array]:
        (table,) = operands
        lower, upper = (
            jnp.take(table, row.astype(int), mode="clip")
            for row in (jnp.floor(side), jnp.ceil(side))
        )
        return jnp.where(side < 0, -jnp.inf, lower), jnp.where(
            side > len(table) - 1, jnp.inf, upper
        )


COMPARISON, INTEGERS, SORTED_TABLE = SingleThreshold(), Integers(), SortedTable()
