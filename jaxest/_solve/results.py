"""What `simulate` and `sensitivities` return. Both pass through JAX transforms."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._errors import InputError, unknown_name
from .._result import Result

if TYPE_CHECKING:
    import pandas as pd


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

    def to_frame(self) -> "pd.DataFrame":
        """A column for each parameter, indexed by time and output."""
        import pandas as pd

        require_single(self.times)
        levels = [np.asarray(self.times), self.outputs]
        index = pd.MultiIndex.from_product(levels, names=["time", "output"])
        values = np.asarray(self.values).reshape(len(index), -1)
        return pd.DataFrame(values, index=index, columns=pd.Index(self.parameters))


def require_single(times: Any) -> None:
    if np.ndim(times) != 1:
        raise InputError(
            "This result holds a batch. Pick one with `jax.tree.map(lambda x: x[0], result)`."
        )
