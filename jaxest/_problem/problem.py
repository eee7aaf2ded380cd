"""The public `Problem`: a model, its data, and what to estimate."""

import copy
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, SolveError, listing
from .._model.base import Model
from .._model.parameters import dissect, flatten, is_traced
from .._solve.integrate import Outcome
from .._solve.settings import Derivatives, make_settings
from .._solve.simulate import failure_message
from .assembly import assemble, cells
from .conditions import without_experiments
from .data import Data
from .evaluate import negative_log_likelihood, trying_explicit_first
from .overrides import override
from .parts import Parts
from .reading import read_parts
from .unknowns import Link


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
        derivatives: Derivatives = "controlled",
    ):
        settings = make_settings(
            solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
        )
        self._options: dict[str, Any] | None = {
            "estimate": estimate,
            "noise": noise,
            "t0": t0,
            "conditions": conditions,
            "penalties": penalties,
            "settings": settings,
        }
        self._adopt(read_parts(model, data, **self._options), data)
        self._labels = frozenset(data.experiments)

    @classmethod
    def _of_parts(cls, parts: Parts, data: Data) -> "Problem":
        problem = cls.__new__(cls)
        problem._options = None
        problem._adopt(parts, data)
        return problem

    def _adopt(self, parts: Parts, data: Data) -> None:
        self.model, self.data, self._parts = parts.model, data, parts
        self._form = assemble(parts)
        self._cells = cells(parts.measurements, len(parts.experiments))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the estimated numbers, in the order of every result."""
        return tuple(unknown.name for unknown in self._parts.unknowns)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {unknown.name: (unknown.lower, unknown.upper) for unknown in self._parts.unknowns}

    @property
    def values(self) -> dict[str, float]:
        """The model's own value of each estimated number."""
        return {unknown.name: unknown.value for unknown in self._parts.unknowns}

    def __repr__(self) -> str:
        parts = self._parts
        return (
            f"Problem({type(self.model).__name__}, {len(parts.measurements)} values in "
            f"{len(parts.experiments)} experiment(s), estimating {listing(self.parameters)})"
        )

    def with_data(self, data: Data) -> "Problem":
        """The same problem for other data, which may hold fewer of the experiments."""
        if self._options is None:
            raise InputError("This problem was read from files, so its data cannot be replaced.")
        problem, options = copy.copy(self), dict(self._options)
        gone = self._labels.difference(getattr(data, "experiments", ()))
        for name in ("conditions", "t0"):
            options[name] = without_experiments(options[name], gone)
        problem._adopt(read_parts(self.model, data, **options), data)
        return problem

    def nll(self, values: Mapping[str, Any] | None = None) -> Array:
        """The negative log-likelihood, with its constants, and without priors or penalties.

        `values` overrides the model's values by name. An estimated noise level takes its best value,
        unless `values` names it ("sigma"). It works under `jit`, `vmap`, `grad` and `hessian`, where
        a failed solve gives NaN; called directly, that raises `SolveError`.
        """
        form, vector, levels = override(self._parts, self._form, values)
        fixed_form = form.settings.derivatives == "controlled" and not is_traced(form)
        if is_traced((form, vector, levels, jax.device_put(0))):
            return negative_log_likelihood(form, vector, levels, fixed_form).value
        value, outcome = trying_explicit_first(
            negative_log_likelihood, form, vector, levels, fixed_form
        )
        self._require_solved(outcome)
        if np.isnan(value):
            raise SolveError(
                "The likelihood is not defined here: a prediction or noise level lies outside what "
                "the noise model allows, such as a negative value under lognormal or count noise."
            )
        return value

    def log_prior(self, values: Mapping[str, Any] | None = None) -> Array:
        """The log density of the priors less the penalties, and -inf outside the bounds."""
        form, vector, _ = override(self._parts, self._form, values)
        lower, upper = np.reshape(list(self.bounds.values()), (-1, 2)).T
        inside = jnp.all((vector >= lower) & (vector <= upper))
        return jnp.where(inside, -form.penalty(vector), -jnp.inf)

    def _require_solved(self, outcome: Outcome) -> None:
        for experiment, status, reached in zip(
            self._parts.experiments, *jax.device_get(outcome[:2])
        ):
            if status:
                where = f"Experiment {experiment.label!r}: " if experiment.label else ""
                raise SolveError(where + failure_message(int(status), float(reached)))

    def _models(self, vector: Any) -> dict[str, Any]:
        """Each experiment's model, at these values of the unknowns. Works under JAX transforms."""
        layout, arrays = dissect(self.model)
        models = {}
        for experiment in self._parts.experiments:
            filled = [
                vector[v.unknown] if isinstance(v, Link) else v for v in experiment.values.values()
            ]
            if is_traced(vector):
                model = layout.build(
                    layout.replace(arrays, list(experiment.values), jnp.array(filled))
                )
            else:
                flat = flatten(arrays)
                flat[list(experiment.values)] = filled
                model = layout.to_model(flat)
            models[experiment.label] = model
        return models
