"""The public `Problem`: a model, its data, and what to estimate."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._errors import InputError, SolveError, listing
from .._model.base import Model
from .._simulate.options import Derivatives, make_settings
from .data import Data
from .evaluate import negative_log_likelihood, trying_explicit_first
from .objective import Objective
from .overrides import override
from .reading import read_parts


class Problem:
    """A model, its data, and what to estimate.

    Args:
        model: An `ODE`, `Map` or `Curve`. Its values are the fixed parameters and the default start.
        data: A `Data` whose columns are named like the model's outputs.
        estimate: Names (unbounded), or a dict of `(lower, upper)` or `Param`. By default, everything.
        noise: A noise model, or a dict of them by output. By default `Normal()`.
        t0: The time of the initial state, or a dict of them by experiment. It may be left out only
            when the data start at 0, or for a `Curve`.
        conditions: Data columns that set the model's field of that name in each experiment; or a
            dict, by experiment, of dicts of values.
        penalties: Prior knowledge, added to the negative log-likelihood when fitting.
        solver, rtol, atol, max_steps, derivatives: As for `simulate`.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        *,
        estimate: Any = None,
        noise: Any = None,
        t0: Any = None,
        conditions: Any = None,
        penalties: Any = (),
        solver: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        max_steps: int | None = None,
        derivatives: Derivatives | None = None,
    ):
        settings = make_settings(
            solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
        )
        options = {"estimate": estimate, "noise": noise, "t0": t0, "conditions": conditions}
        self._adopt(read_parts(model, data, penalties=penalties, settings=settings, **options))

    def _adopt(self, objective: Objective) -> None:
        self.model, self.data, self._objective = objective.model, objective.data, objective
        objective.packed  # noqa: B018  (Packing finds faults in the model, so it must not wait.)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the estimated numbers, in the order of every result."""
        return tuple(unknown.name for unknown in self._objective.unknowns)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {
            unknown.name: (unknown.lower, unknown.upper) for unknown in self._objective.unknowns
        }

    @property
    def values(self) -> dict[str, float]:
        """The model's own value of each estimated number."""
        return {unknown.name: unknown.value for unknown in self._objective.unknowns}

    def __repr__(self) -> str:
        parts = self._objective
        return (
            f"Problem({type(self.model).__name__}, {len(parts.measurements)} values in "
            f"{len(parts.experiments)} experiment(s), estimating {listing(self.parameters)})"
        )

    def with_data(self, data: Data) -> "Problem":
        """The same problem for other data, which may hold fewer of the experiments."""
        problem = copy.copy(self)
        problem._adopt(self._objective.with_data(data))
        return problem

    def nll(self, values: Mapping[str, Any] | None = None) -> Array:
        """The negative log-likelihood, with its constants, and without priors or penalties.

        `values` overrides the model's values by name. An estimated noise level takes its best value,
        unless `values` names it ("sigma"). It works under `jit`, `vmap`, `grad` and `hessian`, where
        a failed solve gives NaN; called directly, that raises `SolveError`.
        """
        packed, vector, levels = override(self._objective, self._objective.packed, values)
        fixed_form = not packed.settings.derivatives.through_steps and not is_traced(packed)
        if is_traced((packed, vector, levels, jax.device_put(0))):
            return negative_log_likelihood(packed, vector, levels, fixed_form).value
        value, outcome = trying_explicit_first(
            negative_log_likelihood, packed, vector, levels, fixed_form
        )
        self._objective.require_solved(outcome)
        if np.isnan(value):
            raise SolveError(
                "The likelihood is not defined here: a prediction or noise level lies outside what "
                "the noise model allows, such as a negative value under lognormal or count noise."
            )
        return value

    def log_prior(self, values: Mapping[str, Any] | None = None) -> Array:
        """The log density of the priors less the penalties, and -inf outside the bounds."""
        packed, vector, _ = override(self._objective, self._objective.packed, values)
        lower, upper = np.reshape(list(self.bounds.values()), (-1, 2)).T
        inside = jnp.all((vector >= lower) & (vector <= upper))
        return jnp.where(inside, -packed.penalty(vector), -jnp.inf)


def objective_of(problem: Problem) -> Objective:
    """What a verb works with, once it has been given a problem."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a jx.Problem; got {type(problem).__name__}. Make one with "
            "`jx.Problem(model, data, estimate=...)`."
        )
    return problem._objective
