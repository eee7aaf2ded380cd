"""The verb `equilibria`."""

from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Array

from ..._arrays import is_traced
from ..._batch import Batch, ExecutorLike
from ..._config import own_settings
from ..._dynamics import calls
from ..._dynamics.equations import equations_of
from ..._dynamics.kinds import dynamics_of
from ..._errors import InputError, require_count
from ..._fit.result import Fit
from ..._keywords import renamed
from ..._model.base import Model
from ..._model.layout import layout_and_arrays
from ..._problem.problem import Problem
from ..information.fisher import Fisher
from ..information.propagate import UncertainParameters, uncertain_parameters
from ..information.source import source_of
from .equations import EquilibriumEquations, follow_root
from .result import Equilibria, Equilibrium, EquilibriumSearch
from .roots import Root, find_roots
from .setup import equilibrium_equations, overrides

# For the numbers of states that are plotted, the points along each.
_PLOTTED_POINTS = {1: 400, 2: 80}


@own_settings
@renamed(model="source")
def equilibria(
    source: Model | Problem | Fit,
    *,
    bounds: Mapping[str, tuple[float, float]],
    fisher: Fisher | None = None,
    experiment: str | None = None,
    t: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    executor: "ExecutorLike | None" = None,
) -> Equilibria:
    """Find the equilibria of an ODE, or the fixed points of a map, within bounds.

    Totals that the model conserves keep the values of its initial state. The search is Newton's
    method from many starts, so it does not prove that there are no others.

    Args:
        source: A model, a `Problem` at its model's values, or a `Fit`. A fit gives standard errors.
        bounds: `(lower, upper)` by state. A state on which no other depends may be left out.
        fisher: The result of `fisher`, which gives standard errors for a model or a problem.
        experiment: The label of the experiment whose model is meant. By default it is the first.
        t: The time at which to freeze equations that change with time.
        starts: How many starts to try. By default there are 512, which are doubled up to 16,384
            while some equilibrium has been reached only once.
        seed: The seed of the random starts.
        executor: Where the starts run, as for `fit`.

    Returns:
        A list of equilibria, sorted by state. Each has `.state`, `.eigenvalues` and `.stable`.

    Example:
        >>> import jaxest as jx
        >>> found = jx.equilibria(jx.models.Logistic(K=100.0), bounds={"x": (0, 200)})
        >>> [(round(each["x"], 6), each.kind) for each in found]
        [(0.0, 'unstable node'), (100.0, 'stable node')]
    """
    given = source_of(source, experiment)
    model, uncertain = given.model, None
    _check_arguments(model, t)
    if fisher is not None or given.fit is not None:
        uncertain = uncertain_parameters(given, fisher)
    equations = equilibrium_equations(model, bounds, t)
    starts = None if starts is None else require_count("starts", starts)
    seed = require_count("seed", seed, 0)
    roots, used = find_roots(model, equations, starts, seed, Batch.minor(executor))
    covariance_at = uncertain and _state_covariance(uncertain, given.label, equations)
    names, grid = calls.state_names(model), _plotted_states(equations)
    ends = zip(equations.lower.tolist(), equations.upper.tolist())
    search = EquilibriumSearch(
        equilibria=[_equilibrium(model, equations, root, covariance_at) for root in roots],
        model=type(model).__name__,
        bounds={names[index]: pair for index, pair in zip(equations.active, ends)},
        starts=used,
        warnings=(*_warnings(model, equations, roots), *(uncertain.warnings if uncertain else ())),
        plotted_states=grid,
        plotted_rates=equations.linearise(model, grid)[0],
    )
    return Equilibria(search)


def _check_arguments(model: Model, t: float | None) -> None:
    if is_traced(model):
        raise InputError(
            "equilibria returns a list, so it cannot be traced. Use `equilibrium.follow`."
        )
    if not dynamics_of(model).has_states:
        raise InputError(
            f"Only an ODE or a Map has equilibria, and {type(model).__name__} is neither."
        )
    if not isinstance(t, int | float | np.number | None):
        raise InputError(f"t must be a number, in the model's unit of time; got {t!r}.")


def _equilibrium(
    model: Model,
    equations: EquilibriumEquations,
    root: Root,
    covariance_at: Callable[[np.ndarray], np.ndarray] | None,
) -> Equilibrium:
    names, dynamics = calls.state_names(model), dynamics_of(model)
    state, covariance, errors = np.full(len(names), np.nan), None, None
    state[list(equations.active)] = root.state
    eigenvalues, kind = root.stability(dynamics)
    if covariance_at is not None:
        # With a singular Jacobian, the equilibrium is no smooth function of the parameters.
        regular = root.null_direction is None and np.isfinite(eigenvalues).all()
        covariance = covariance_at(state) * (1.0 if regular else np.nan)
        errors = dict(zip(names, np.sqrt(np.diag(covariance)).tolist()))
    return Equilibrium(
        state=state,
        eigenvalues=eigenvalues,
        stable=kind.startswith("stable"),
        kind=kind,
        isolated=root.isolated,
        standard_errors=errors,
        covariance=covariance,
        state_names=names,
        discrete=dynamics.is_discrete,
        _equations=equations,
    )


def _state_covariance(
    uncertain: UncertainParameters, label: str, equations: EquilibriumEquations
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from an equilibrium's state to its covariance, by the delta method."""
    sizes = np.where(uncertain.values == 0, 1, np.abs(uncertain.values))

    @jax.jit
    @jax.jacfwd
    def slopes_of(values: Array, state: Array) -> Array:
        return follow_root(*layout_and_arrays(uncertain.models(values)[label]), equations, state)

    def covariance_at(state: np.ndarray) -> np.ndarray:
        slopes = np.array(slopes_of(uncertain.values, state))
        # A state that is zero whatever the parameters has a slope of mere rounding.
        rounding = 1e-14 * np.nanmax(np.abs(state)) / sizes
        slopes[(state == 0)[:, None] & (np.abs(slopes) <= rounding)] = 0
        slopes[np.isnan(state)] = np.nan
        return uncertain.covariance.propagate(slopes)

    return covariance_at


def _plotted_states(equations: EquilibriumEquations) -> np.ndarray:
    size = len(equations.active)
    if size not in _PLOTTED_POINTS:
        return np.zeros((0, size))
    axes = np.linspace(equations.lower, equations.upper, _PLOTTED_POINTS[size]).T
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)


def _warnings(model: Model, equations: EquilibriumEquations, roots: list[Root]) -> Iterator[str]:
    if count := len(equations.conserved):
        yield (
            f"The model conserves {count} weighted sum(s) of its states. These keep their initial "
            "values, and have no eigenvalue here."
        )
    if not all(root.isolated for root in roots):
        yield "Some equilibria form a curve or a surface. Only a few of its points are listed."
    if any(root.is_rare for root in roots):
        yield "One was reached from a single start, so others may be missing. Use more `starts`."
    if _may_slide(model):
        yield (
            "The equations jump at a threshold of the state. A state that is pushed onto it from "
            "both sides may rest there too, and is not listed. `jx.steady_state` finds such a state."
        )
    if overrides(model, "doses") or overrides(model, "events"):
        yield "These are the equilibria of the vector field alone, without doses or events."


def _may_slide(model: Model) -> bool:
    try:
        switches = equations_of(layout_and_arrays(model)[0]).switches
    except InputError:  # It has a jump that a solve could not follow.
        return True
    return bool(switches and switches.slidable)
