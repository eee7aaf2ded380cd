"""Time-varying inputs given as a table."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._arrays import Numbers, as_floats, is_traced
from .._errors import InputError, unknown_name

_INTERPOLATIONS = ("linear", "previous")


class Input(eqx.Module):
    """A function of time, read from a table. Keep it in a field of the model, and call it.

    The solver stops at every row, also if you call it with a shifted time. Beyond the table, the
    nearest value holds. Its numbers count as parameters only when you name them, as in
    `"light.values"`.

    Args:
        times: The time of each row, in increasing order. For dates, pass `data.elapsed(dates)`, so
            that they have the unit and the origin of the data.
        values: The value of each row.
        interpolation: "linear" joins the rows by straight lines. "previous" holds each value until
            the next row, which makes a staircase.

    Example:
        >>> import jaxest as jx
        >>> light = jx.Input([0, 6, 12], [0.0, 1.0, 0.2])
        >>> float(light(3.0))
        0.5
    """

    times: Array
    values: Array
    interpolation: str = eqx.field(static=True)

    def __init__(
        self,
        times: Numbers,
        values: Numbers,
        *,
        interpolation: Literal["linear", "previous"] = "linear",
    ):
        if interpolation not in _INTERPOLATIONS:
            raise unknown_name("interpolation", interpolation, _INTERPOLATIONS)
        self.times = _column("times", times)
        self.values = _column("values", values)
        self.interpolation = interpolation
        if self.times.shape != self.values.shape:
            raise InputError(
                f"An Input needs one value for each time; got {self.times.size} times and "
                f"{self.values.size} values."
            )
        if isinstance(self.times, np.ndarray) and np.any(np.diff(self.times) <= 0):
            row = int(np.argmax(np.diff(self.times) <= 0)) + 1
            raise InputError(
                f"The times of an Input must increase, but times[{row}] = {self.times[row]:g} "
                f"follows {self.times[row - 1]:g}. For steps, use interpolation='previous'."
            )

    def __call__(self, t: ArrayLike) -> Array:
        if not is_traced(t):
            t = as_floats(t)
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        if self.interpolation == "linear":
            return jnp.interp(t, times, values)
        return values[jnp.maximum(jnp.searchsorted(times, t, side="right") - 1, 0)]


def inputs_of(model: eqx.Module) -> list[Input]:
    """Every `Input` that a model holds, at any depth, as a field or as a constant of its class."""
    leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Input))
    fields = {field.name for field in dataclasses.fields(model)}
    members = {k: v for kind in reversed(type(model).__mro__) for k, v in vars(kind).items()}
    constants = [member for name, member in members.items() if name not in fields]
    return [each for each in (*leaves, *constants) if isinstance(each, Input)]


def _column(name: str, entries: Numbers) -> Array:
    try:
        column = as_floats(entries)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} of an Input must be numbers: {error}") from None
    if column.ndim != 1 or column.size == 0:
        raise InputError(f"The {name} of an Input must be a non-empty list of numbers.")
    if not is_traced(column) and not np.all(np.isfinite(column)):
        row = int(np.argmin(np.isfinite(column)))
        raise InputError(f"Input {name}[{row}] is {column[row]}. Drop that row or fill it in.")
    return column
