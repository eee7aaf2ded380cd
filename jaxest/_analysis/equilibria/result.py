"""The results of `equilibria`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._arrays import is_traced
from ..._dynamics import calls
from ..._errors import InputError, listing, unknown_name
from ..._model.layout import Layout, layout_and_arrays
from ..._result import Presentable, Result
from .balance import Balance

if TYPE_CHECKING:
    import pandas as pd


class Equilibrium(Result):
    """An equilibrium of an ODE, or a fixed point of a map. `result["name"]` gives one state."""

    state: np.ndarray
    """In the order of the model's states. NaN for one that was left out of the bounds."""
    eigenvalues: np.ndarray
    """Of the Jacobian, the least stable first. Those of conserved totals are left out."""
    stable: bool
    """Whether all eigenvalues lie clearly in the left half-plane; for a map, the unit circle."""
    kind: str
    """Such as "stable focus" or "saddle"; "marginal" where the eigenvalues do not decide."""
    isolated: bool
    """False for a point on a curve or a surface of equilibria."""
    standard_errors: dict[str, float] | None
    """By state, if the parameters' uncertainty was given."""
    covariance: np.ndarray | None
    state_names: tuple[str, ...]
    discrete: bool
    _balance: Balance

    def __getitem__(self, name: str) -> float:
        if name not in self.state_names:
            raise unknown_name("state", name, self.state_names)
        return float(self.state[self.state_names.index(name)])

    def follow(self, model: Any) -> Any:
        """Where this equilibrium lies for other parameters, by Newton's method from here, or NaN.

        It works under JAX transforms, so it can serve as a derived quantity. After a large change
        it may end at another equilibrium.
        """
        layout, arrays = layout_and_arrays(model)
        if calls.state_names(model) != self.state_names:
            raise InputError(
                f"This equilibrium is of a model with the states {listing(self.state_names)}."
            )
        state = followed(layout, arrays, self._balance, self.state)
        return state if is_traced(state) else np.asarray(state)

    def to_frame(self) -> "pd.DataFrame":
        """Each state's value, and its standard error if there is one."""
        import pandas as pd

        errors = (
            {"standard_error": list(self.standard_errors.values())} if self.standard_errors else {}
        )
        return pd.DataFrame(
            {"value": self.state} | errors, pd.Index(self.state_names, name="state")
        )


class EquilibriumSearch(Result):
    """The result of `equilibria`, in the form that is reported, plotted and saved."""

    equilibria: list[Equilibrium]
    model: str
    bounds: dict[str, tuple[float, float]]
    starts: int
    warnings: tuple[str, ...]
    _grid: np.ndarray
    """States over the bounds, if there are only one or two."""
    _rates: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """A row for each equilibrium: its states, their errors if any, and its stability."""
        import pandas as pd

        found = self.equilibria
        columns: list[tuple[str, Any]] = [(name, [e[name] for e in found]) for name in self.bounds]
        if errors := [e.standard_errors for e in found if e.standard_errors]:
            columns += [
                (f"{name} standard error", [e[name] for e in errors]) for name in self.bounds
            ]
        columns += [
            (name, [getattr(e, name) for e in found]) for name in ("stable", "kind", "isolated")
        ]
        columns.append(
            ("leading eigenvalue", [complex(next(iter(e.eigenvalues), np.nan)) for e in found])
        )
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return frame.set_axis([name for name, _ in columns], axis=1)


class Equilibria(Presentable, list[Equilibrium]):
    """A list of equilibria that also prints, plots and saves as a result."""

    def __init__(self, search: EquilibriumSearch):
        super().__init__(search.equilibria)
        self._search = search

    def _result(self) -> EquilibriumSearch:
        return dataclasses.replace(self._search, equilibria=list(self))


@eqx.filter_jit
def followed(layout: Layout, arrays: Any, balance: Balance, state: Any) -> Any:
    index = np.array(balance.active)
    return (
        jnp.full(balance.total, jnp.nan)
        .at[index]
        .set(balance.follow(layout.build(arrays), state[index]))
    )
