"""The results of `equilibria`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from ..._arrays import is_traced
from ..._dynamics import calls
from ..._errors import InputError, listing, unknown_name
from ..._model.base import Model
from ..._model.layout import layout_and_arrays
from ..._result import Presentable, Result
from ..._stored import stored_as
from .equations import EquilibriumEquations, follow_root

if TYPE_CHECKING:
    import pandas as pd


@stored_as(_equations="_balance")
class Equilibrium(Result):
    """An equilibrium of an ODE, or a fixed point of a map.

    `result["name"]` gives one state, and `plot()` draws the eigenvalues in the complex plane.

    Attributes:
        state: The states in the model's order, with NaN for one that was left out of the bounds.
        eigenvalues: Those of the Jacobian, the least stable first. Those of conserved totals are
            left out.
        stable: Whether all eigenvalues lie clearly in the left half-plane, or for a map in the
            unit circle.
        kind: A description such as "stable focus" or "saddle". It is "marginal" where the
            eigenvalues do not decide.
        isolated: False for a point on a curve or a surface of equilibria.
        standard_errors: The error of each state by name, or `None` if the uncertainty of the
            parameters was not given.
        covariance: The covariance of the states, or likewise `None`.
        state_names: The names of the states.
        discrete: Whether the model is a map.
    """

    state: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    kind: str
    isolated: bool
    standard_errors: dict[str, float] | None
    covariance: np.ndarray | None
    state_names: tuple[str, ...]
    discrete: bool
    _equations: EquilibriumEquations

    def __getitem__(self, name: str) -> float:
        if name not in self.state_names:
            raise unknown_name("state", name, self.state_names)
        return float(self.state[self.state_names.index(name)])

    def follow(self, model: Model) -> np.ndarray | Array:
        """Find where this equilibrium lies for other parameters, by Newton's method from here.

        It works under JAX transforms, so it can serve as a derived quantity. After a large change
        it may end at another equilibrium.

        Args:
            model: A model with the same states.

        Returns:
            The states, which are NaN if Newton's method fails.
        """
        layout, arrays = layout_and_arrays(model)
        if calls.state_names(model) != self.state_names:
            raise InputError(
                f"This equilibrium is of a model with the states {listing(self.state_names)}."
            )
        state = follow_root(layout, arrays, self._equations, self.state)
        return state if is_traced(state) else np.asarray(state)

    def to_frame(self) -> "pd.DataFrame":
        """Each state's value, and its standard error if there is one."""
        import pandas as pd

        frame = pd.DataFrame({"value": self.state}, pd.Index(self.state_names, name="state"))
        if self.standard_errors:
            frame["standard_error"] = list(self.standard_errors.values())
        return frame


@stored_as(plotted_states="_grid", plotted_rates="_rates")
class EquilibriumSearch(Result):
    """The result of `equilibria` in the form that is saved, and that `jx.load` returns.

    Attributes:
        equilibria: What was found, sorted by state.
        model: The name of the model's class.
        bounds: The bounds of each state that was searched.
        starts: How many starts Newton's method was given.
        warnings: The caveats that the report prints.
        plotted_states: A grid over the bounds, which is empty for more than two states.
        plotted_rates: The rates of change on that grid.
    """

    equilibria: list[Equilibrium]
    model: str
    bounds: dict[str, tuple[float, float]]
    starts: int
    warnings: tuple[str, ...]
    plotted_states: np.ndarray
    plotted_rates: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """A row for each equilibrium: its states, their errors if any, and its stability."""
        import pandas as pd

        found, names = self.equilibria, list(self.bounds)
        # A state may be named like a later column, so these are pairs and no dict.
        columns: list[tuple[str, Sequence[complex | str]]] = []
        columns += [(name, [each[name] for each in found]) for name in names]
        if errors := [each.standard_errors for each in found if each.standard_errors]:
            columns += [(f"{name} standard error", [e[name] for e in errors]) for name in names]
        for name in ("stable", "kind", "isolated"):
            columns.append((name, [getattr(each, name) for each in found]))
        leading = [complex(next(iter(each.eigenvalues), np.nan)) for each in found]
        columns.append(("leading eigenvalue", leading))
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
        return frame.set_axis([name for name, _ in columns], axis=1)


class Equilibria(Presentable, list[Equilibrium]):
    """A list of equilibria that also prints, plots and saves as a result.

    For one state, `plot()` draws its rate of change. For more it draws the plane of the first two,
    or of the two that `plot(states=...)` names.
    """

    def __init__(self, search: EquilibriumSearch):
        super().__init__(search.equilibria)
        self._search = search

    def _result(self) -> EquilibriumSearch:
        return dataclasses.replace(self._search, equilibria=list(self))
