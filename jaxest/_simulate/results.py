"""What `simulate` and `sensitivities` return. Both pass through JAX transforms."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_traced
from .._errors import InputError, unknown_name
from .._model.names import chosen_names
from .._result import Result

if TYPE_CHECKING:
    import pandas as pd

SensitivityKind = Literal["plain", "scaled", "relative", "cumulative"]


class Simulation(Result):
    """A model's states and outputs, one row for each time. `result["name"]` gives one column."""

    times: Float[Array, " times"]
    states: Float[Array, "times states"]
    outputs: Float[Array, "times outputs"]
    status: Any
    state_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Array:
        if name in self.output_names:
            return self.outputs[..., self.output_names.index(name)]
        if name in self.state_names:
            return self.states[..., self.state_names.index(name)]
        known = dict.fromkeys(self.output_names + self.state_names)
        raise unknown_name("output or state", name, known)

    def to_frame(self) -> "pd.DataFrame":
        """A column for each output, then for each state that is not one, indexed by time."""
        import pandas as pd

        require_single(self.times)
        names = dict.fromkeys(self.output_names + self.state_names)
        columns = {name: np.asarray(self[name]) for name in names}
        return pd.DataFrame(columns, index=pd.Index(np.asarray(self.times), name="time"))


class Sensitivities(Result):
    """The derivative of each output at each time with respect to each parameter."""

    times: Float[Array, " times"]
    values: Float[Array, "times outputs parameters"]
    predictions: Float[Array, "times outputs"]
    parameter_values: Float[Array, " parameters"]
    rtol: Any
    """The solver's tolerance, which bounds what can be told from zero."""
    status: Any
    parameters: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def scaled(self) -> Any:
        """p ∂y/∂p: the change of each output for a relative change of each parameter."""
        xp = self._module
        return xp.asarray(self.values) * xp.asarray(self.parameter_values)[..., None, None, :]

    @property
    def relative(self) -> Any:
        """(p / y) ∂y/∂p, the elasticities. NaN where an output is zero."""
        xp = self._module
        outputs = xp.asarray(self.predictions)[..., None]
        return self.scaled / xp.where(outputs == 0, xp.nan, outputs)

    @property
    def cumulative(self) -> Any:
        """Σ ∫ |∂y/∂p| dt over the outputs, from the earliest time to each, by time and parameter.

        It uses the trapezoid rule on the given times, and is NaN at a steady state.
        """
        xp = self._module
        times, heights = xp.asarray(self.times), xp.abs(xp.asarray(self.values)).sum(axis=-2)
        order = xp.argsort(times, axis=-1)[..., None]
        times = xp.where(xp.isfinite(times), times, xp.nan)
        times, heights = (xp.take_along_axis(x, order, -2) for x in (times[..., None], heights))
        areas = xp.diff(times, axis=-2) * (heights[..., 1:, :] + heights[..., :-1, :]) / 2
        totals = xp.cumsum(xp.concatenate([0 * heights[..., :1, :], areas], axis=-2), axis=-2)
        return xp.take_along_axis(totals, xp.argsort(order, axis=-2), -2)

    def select(self, wrt: str | Iterable[str]) -> "Sensitivities":
        """Those to some of the parameters, as if the others were fixed. Nothing is solved again."""
        chosen, xp = chosen_names("parameter", wrt, self.parameters), self._module
        if not chosen:
            raise InputError("Name at least one parameter.")
        return dataclasses.replace(
            self,
            values=xp.asarray(self.values)[..., np.array(chosen)],
            parameter_values=xp.asarray(self.parameter_values)[..., np.array(chosen)],
            parameters=tuple(self.parameters[index] for index in chosen),
        )

    def to_frame(self, kind: SensitivityKind = "plain") -> "pd.DataFrame":
        """A column for each parameter, indexed by time and, unless cumulative, by output."""
        import pandas as pd

        values, times = self._of_kind(kind), np.asarray(self.times)
        index = pd.MultiIndex.from_product([times, self.outputs], names=["time", "output"])
        index = pd.Index(times, name="time") if kind == "cumulative" else index
        return pd.DataFrame(values.reshape(len(index), -1), index, pd.Index(self.parameters))

    def _of_kind(self, kind: SensitivityKind) -> np.ndarray:
        require_single(self.times)
        if kind not in get_args(SensitivityKind):
            raise unknown_name("kind of sensitivities", kind, get_args(SensitivityKind))
        return np.asarray(self.values if kind == "plain" else getattr(self, kind))

    @property
    def _module(self) -> Any:
        return jnp if is_traced(self) else np


def require_single(times: Any) -> None:
    if np.ndim(times) != 1:
        raise InputError(
            "This result holds a batch. Pick one with `jax.tree.map(lambda x: x[0], result)`."
        )
