"""What `simulate` and `sensitivities` return. Both pass through JAX transforms."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, get_args

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import array_module
from .._errors import InputError, unknown_name
from .._integrate.status import Status
from .._keywords import renamed
from .._model.names import chosen_names, part_names
from .._result import Result

if TYPE_CHECKING:
    import pandas as pd

SensitivityKind = Literal["plain", "scaled", "relative", "cumulative"]


class Simulation(Result):
    """A model's states and outputs at given times. `result["name"]` gives one output or state.

    A complex output `z` has the two columns `z.real` and `z.imag`, and `result["z"]` is complex.
    `plot(outputs=None)` draws a panel for each output, or for the outputs and states that are named.

    Attributes:
        times: The times, in the order given.
        states: A row for each time, and a column for each state.
        outputs: A row for each time, and a column for each output.
        status: How the solve ended, as a `Status`.
        state_names: The names of the columns of `states`.
        output_names: The names of the columns of `outputs`.

    Example:
        >>> import jaxest as jx
        >>> jx.simulate(jx.models.Logistic(), [0, 5, 10]).states.shape
        (3, 1)
    """

    times: Float[Array, " times"]
    states: Float[Array, "times states"]
    outputs: Float[Array, "times outputs"]
    status: Status | Array
    state_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        if name in self.output_names:
            return self.outputs[..., self.output_names.index(name)]
        if name in self.state_names:
            return self.states[..., self.state_names.index(name)]
        if set(parts := part_names(name)) <= set(self.output_names):
            return self[parts[0]] + 1j * self[parts[1]]
        known = dict.fromkeys(self.output_names + self.state_names)
        raise unknown_name("output or state", name, known)

    def to_frame(self) -> "pd.DataFrame":
        """Make a table of the solution.

        Returns:
            A column for each output, then for each state that is not one, indexed by time.
        """
        import pandas as pd

        require_single(self.times)
        names = dict.fromkeys(self.output_names + self.state_names)
        columns = {name: np.asarray(self[name]) for name in names}
        return pd.DataFrame(columns, index=pd.Index(np.asarray(self.times), name="time"))


class Sensitivities(Result):
    """The derivative of each output at each time with respect to each parameter.

    `plot(kind)` draws a panel for each parameter, for any kind that `to_frame` takes.

    Attributes:
        times: The times, in the order given.
        values: The derivatives, by time, output and parameter.
        predictions: The outputs themselves, by time and output.
        parameter_values: The value of each parameter.
        rtol: The solver's tolerance, which bounds what can be told from zero.
        status: How the solve ended, as a `Status`.
        parameters: The names of the parameters.
        outputs: The names of the outputs.

    Example:
        >>> import jaxest as jx
        >>> result = jx.sensitivities(jx.models.Logistic(), [0, 5, 10])
        >>> result.parameters, result.values.shape
        (('r', 'K', 'y0[0]'), (3, 1, 3))
    """

    times: Float[Array, " times"]
    values: Float[Array, "times outputs parameters"]
    predictions: Float[Array, "times outputs"]
    parameter_values: Float[Array, " parameters"]
    rtol: Array
    status: Status | Array
    parameters: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def scaled(self) -> Array:
        """p ∂y/∂p: the change of each output for a relative change of each parameter."""
        xp = array_module(self)
        return xp.asarray(self.values) * xp.asarray(self.parameter_values)[..., None, None, :]

    @property
    def relative(self) -> Array:
        """(p / y) ∂y/∂p, the elasticities. NaN where an output is zero."""
        xp = array_module(self)
        outputs = xp.asarray(self.predictions)[..., None]
        return self.scaled / xp.where(outputs == 0, xp.nan, outputs)

    @property
    def cumulative(self) -> Array:
        """Σ ∫ |∂y/∂p| dt over the outputs, from the earliest time to each, by time and parameter.

        It uses the trapezoid rule on the given times, and is NaN at a steady state.
        """
        xp = array_module(self)
        times, heights = xp.asarray(self.times), xp.abs(xp.asarray(self.values)).sum(axis=-2)
        order = xp.argsort(times, axis=-1)[..., None]
        times = xp.where(xp.isfinite(times), times, xp.nan)
        times, heights = (xp.take_along_axis(x, order, -2) for x in (times[..., None], heights))
        areas = xp.diff(times, axis=-2) * (heights[..., 1:, :] + heights[..., :-1, :]) / 2
        totals = xp.cumsum(xp.concatenate([0 * heights[..., :1, :], areas], axis=-2), axis=-2)
        return xp.take_along_axis(totals, xp.argsort(order, axis=-2), -2)

    @renamed(wrt="parameters")
    def select(self, parameters: str | Iterable[str]) -> "Sensitivities":
        """Keep some of the parameters, as if the others were fixed. Nothing is solved again.

        Args:
            parameters: The names to keep. That of an array stands for all of its entries.

        Returns:
            The sensitivities to those parameters.
        """
        chosen, xp = chosen_names("parameter", parameters, self.parameters), array_module(self)
        if not chosen:
            raise InputError("Name at least one parameter.")
        return dataclasses.replace(
            self,
            values=xp.asarray(self.values)[..., np.array(chosen)],
            parameter_values=xp.asarray(self.parameter_values)[..., np.array(chosen)],
            parameters=tuple(self.parameters[index] for index in chosen),
        )

    def to_frame(self, kind: SensitivityKind = "plain") -> "pd.DataFrame":
        """Make a table of one kind of sensitivities.

        Args:
            kind: "plain", "scaled", "relative" or "cumulative".

        Returns:
            A column for each parameter, indexed by time and, unless cumulative, by output.
        """
        import pandas as pd

        values, times = of_kind(self, kind), np.asarray(self.times)
        index = pd.MultiIndex.from_product([times, self.outputs], names=["time", "output"])
        index = pd.Index(times, name="time") if kind == "cumulative" else index
        return pd.DataFrame(values.reshape(len(index), -1), index, pd.Index(self.parameters))


def of_kind(sensitivities: Sensitivities, kind: SensitivityKind) -> np.ndarray:
    require_single(sensitivities.times)
    if kind not in get_args(SensitivityKind):
        raise unknown_name("kind of sensitivities", kind, get_args(SensitivityKind))
    return np.asarray(getattr(sensitivities, "values" if kind == "plain" else kind))


def require_single(times: Array | np.ndarray) -> None:
    if np.ndim(times) != 1:
        raise InputError(
            "This result holds a batch. Pick one with `jax.tree.map(lambda x: x[0], result)`."
        )
