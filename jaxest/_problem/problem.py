"""The public `Problem`: a model, its data, and what to estimate."""

import copy
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numbers, is_traced, under_transform
from .._config import methods_with_own_settings
from .._console import printable
from .._errors import InputError, SolveError, listing
from .._integrate.settings import Solver
from .._model.base import Model
from .._simulate.options import Derivatives, make_settings
from .columns import NoiseModels
from .conditions import Conditions, InitialTimes, Label
from .data import Data
from .evaluate import negative_log_likelihood, trying_explicit_first
from .exact import meets_constraints
from .objective import Objective
from .overrides import override
from .penalties import Penalties
from .reading import read_objective
from .unknowns import Estimate


@methods_with_own_settings
class Problem:
    """A model, its data, and what to estimate.

    Args:
        model: An `ODE`, `Map` or `Curve`. Its values are the fixed parameters and the default start.
        data: A `Data` whose columns are named like the model's outputs.
        estimate: The names of the parameters to estimate without bounds, or a dict that gives each
            name `(lower, upper)` or a `Param`. By default, every parameter is estimated.
        noise: A noise model, or a dict of them by output. By default it is `Normal()`.
        t0: The time of the initial state, or a dict of them by experiment. It may be left out only
            when the data start at 0, or for a `Curve`. It may be a date if the data's times were.
        conditions: Data columns that set the model's field of that name in each experiment; or a
            dict, by experiment, of dicts of values. For a `Curve`, a column may change from row
            to row, which makes it a further predictor.
        penalties: Prior knowledge, which is added to the negative log-likelihood when fitting.
        solver: A diffrax solver. By default one is chosen, also for stiff equations.
        rtol: The solver's relative tolerance, as for `simulate`.
        atol: The solver's absolute tolerance, as for `simulate`.
        max_steps: The most steps that one solve may take.
        derivatives: How solutions are differentiated, as for `simulate`. By default jaxest chooses.

    Attributes:
        model: The model that was given.
        data: The data that were given.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([-1, 0, 1], {"y": [1.0, 3.0, 5.0]})
        >>> problem = jx.Problem(Line(), data, estimate={"a": (0.1, 10), "b": (-5, 5)})
        >>> problem
        Problem(Line, 3 values in 1 experiment(s), estimating 'a', 'b')
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        *,
        estimate: Estimate | None = None,
        noise: NoiseModels | None = None,
        t0: InitialTimes[Label] | None = None,
        conditions: Conditions[Label] | None = None,
        penalties: Penalties | None = (),
        solver: Solver | None = None,
        rtol: float | None = None,
        atol: Numbers | None = None,
        max_steps: int | None = None,
        derivatives: Derivatives | None = None,
    ):
        settings = make_settings(
            solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
        )
        options = {"estimate": estimate, "noise": noise, "t0": t0, "conditions": conditions}
        self._adopt(read_objective(model, data, penalties=penalties, settings=settings, **options))

    def _adopt(self, objective: Objective) -> None:
        self.model, self.data, self._objective = objective.model, objective.data, objective
        objective.packed  # noqa: B018  (Packing finds faults in the model, so it must not wait.)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the estimated numbers, in the order of every result."""
        return self._objective.parameters

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each estimated number."""
        return self._objective.bounds

    @property
    def values(self) -> dict[str, float]:
        """The model's own value of each estimated number."""
        return self._objective.values

    def __repr__(self) -> str:
        objective = self._objective
        return printable(
            f"Problem({type(self.model).__name__}, {len(objective.measurements)} values in "
            f"{len(objective.experiments)} experiment(s), estimating {listing(self.parameters)})"
        )

    def with_data(self, data: Data) -> "Problem":
        """The same problem for other data.

        Args:
            data: The new data, which may hold fewer of the experiments.

        Returns:
            A new problem.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data([0, 1, 2], {"x": [1.0, 1.6, 2.7]})
            >>> problem = jx.Problem(jx.models.Logistic(), data)
            >>> len(problem.with_data(data.select([0, 2])).data)
            2
        """
        problem = copy.copy(self)
        problem._adopt(self._objective.with_data(data))
        return problem

    def nll(self, values: Mapping[str, Numbers] | None = None) -> Array:
        """The negative log-likelihood, with its constants, and without priors or penalties.

        It works under `jit`, `vmap`, `grad` and `hessian`, where a failed solve gives NaN. Called
        directly, a failed solve raises `SolveError`.

        Args:
            values: Values by name that replace the model's own. An estimated noise level takes its
                best value, unless it is named here, as in `{"sigma": 0.1}`.

        Returns:
            The negative log-likelihood, as a JAX scalar.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data([0, 1, 2], {"x": [1.0, 1.6, 2.7]})
            >>> problem = jx.Problem(jx.models.Logistic(), data, noise=jx.Normal(1.0))
            >>> round(float(problem.nll({"r": 0.5})), 2)
            2.76
        """
        packed, vector, levels = override(self._objective, self._objective.packed, values)
        values_only = not (packed.settings.derivatives.through_steps or packed.uses_adjoint)
        values_only &= not is_traced(packed)
        if under_transform((packed, vector, levels)):
            return negative_log_likelihood(packed, vector, levels, values_only).value
        value, outcome = trying_explicit_first(
            negative_log_likelihood, packed, vector, levels, values_only
        )
        self._objective.require_solved(outcome)
        if np.isnan(value):
            raise SolveError(
                "The likelihood is not defined here: a prediction or noise level lies outside what "
                "the noise model allows, such as a negative value under lognormal or count noise."
            )
        return value

    def log_prior(self, values: Mapping[str, Numbers] | None = None) -> Array:
        """The log density of the priors, less the penalties.

        Args:
            values: Values by name that replace the model's own.

        Returns:
            The log density, which is -inf outside the bounds and where an exact constraint fails.

        Example:
            >>> import jaxest as jx
            >>> data = jx.Data([0, 1, 2], {"x": [1.0, 1.6, 2.7]})
            >>> problem = jx.Problem(jx.models.Logistic(), data, estimate={"r": (0.1, 1)})
            >>> float(problem.log_prior({"r": 2.0}))
            -inf
        """
        packed, vector, _ = override(self._objective, self._objective.packed, values)
        lower, upper = np.reshape(list(self.bounds.values()), (-1, 2)).T
        inside = jnp.all((vector >= lower) & (vector <= upper))
        inside &= meets_constraints(packed, jnp.asarray(vector), self._objective.nominal)
        return jnp.where(inside, -packed.penalty(vector), -jnp.inf)


class AssembledProblem(Problem):
    """The base of a problem whose objective comes from a reader of files."""

    def __init__(self, objective: Objective):
        self._adopt(objective)


def objective_of(problem: Problem) -> Objective:
    """What a verb works with, once it has been given a problem."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a jx.Problem; got {type(problem).__name__}. Make one with "
            "`jx.Problem(model, data, estimate=...)`."
        )
    return problem._objective
