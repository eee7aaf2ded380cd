"""The verb `equilibria`."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..._arrays import is_traced
from ..._dynamics import calls
from ..._errors import InputError, require_count
from ..._fit.result import Fit
from ..._keywords import renamed
from ..._model.base import ODE, Map, Model
from ..._model.layout import layout_and_arrays
from ..._problem.problem import Problem
from ..information.fisher import Fisher
from ..information.propagate import Uncertain, uncertain_parameters
from ..information.source import experiment_index, nominal_values, refuse_options, user_problem
from .balance import Balance
from .result import Equilibria, Equilibrium, EquilibriumSearch, followed
from .roots import Found, find_roots, stability
from .survey import linearise, survey

_PLOTTED_POINTS = 80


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
) -> Equilibria:
    """The equilibria of an ODE, or the fixed points of a map, that are found within bounds.

    Returns a list, sorted by state. Each entry has `.state`, `.eigenvalues` and `.stable`. Totals
    that the model conserves keep the values of its initial state. The search is Newton's method
    from many starts, so it does not prove that there are no others.

    Args:
        source: A model, a `Problem` at its model's values, or a `Fit`. A fit gives standard errors.
        bounds: `(lower, upper)` by state. One on which no other depends may be left out.
        fisher: The result of `fisher`, to give standard errors for a model or a problem.
        experiment: The label of the experiment whose model is meant. By default, the first.
        t: The time at which to freeze equations that change with time.
        starts: By default 512, doubled while some equilibrium has been reached only once.
        seed: Decides the starts.
    """
    own, label = _model_of(source, experiment)
    if not isinstance(t, int | float | np.number | None):
        raise InputError(f"t must be a number; got {t!r}.")
    uncertain = uncertain_parameters(source, fisher) if fisher or isinstance(source, Fit) else None
    balance = survey(own, bounds, t)
    starts = None if starts is None else require_count("starts", starts)
    roots, used = find_roots(own, balance, starts, require_count("seed", seed, 0))
    names, grid = calls.state_names(own), _plotted_states(balance)
    states = np.full((len(roots), len(names)), np.nan)
    states[:, balance.active] = np.reshape(
        [root.state for root in roots], (-1, len(balance.active))
    )
    covariances = _covariances(uncertain, label, balance, states) if uncertain and roots else None
    found = []
    for index, (root, state) in enumerate(zip(roots, states)):
        covariance, errors = None, None
        if covariances is not None:
            # With a singular Jacobian, the equilibrium is no smooth function of the parameters.
            regular = root.flat is None and np.isfinite(root.eigenvalues).all()
            covariance = covariances[index] * (1.0 if regular else np.nan)
            errors = dict(zip(names, np.sqrt(np.diag(covariance)).tolist()))
        verdict = stability(root, isinstance(own, Map))
        found.append(
            Equilibrium(
                state,
                *verdict,
                root.isolated,
                errors,
                covariance,
                names,
                isinstance(own, Map),
                balance,
            )
        )
    search = EquilibriumSearch(
        equilibria=found,
        model=type(own).__name__,
        bounds={
            names[i]: (float(a), float(b))
            for i, a, b in zip(balance.active, balance.lower, balance.upper)
        },
        starts=used,
        warnings=(*_warnings(own, balance, roots), *(uncertain.warnings if uncertain else ())),
        _grid=grid,
        _rates=np.asarray(linearise(*layout_and_arrays(own), balance, grid)[0])
        if grid.size
        else grid,
    )
    return Equilibria(search)


def _model_of(source: Any, experiment: str | None) -> tuple[Any, str]:
    model, label = source, ""
    if isinstance(source, Problem | Fit):
        problem = user_problem(source)
        label = problem.experiments[experiment_index(problem, experiment)].label
        model = problem.models(nominal_values(source))[label]
    else:
        refuse_options("a model, only with a problem or a fit", experiment=experiment)
    if is_traced(layout_and_arrays(model)[1]):
        raise InputError(
            "equilibria returns a list, so it cannot be traced. Use `equilibrium.follow`."
        )
    if not isinstance(model, ODE | Map):
        raise InputError(
            f"Only an ODE or a Map has equilibria, and {type(model).__name__} is neither."
        )
    return model, label


def _covariances(
    uncertain: Uncertain, label: str, balance: Balance, states: np.ndarray
) -> list[np.ndarray]:
    def moved(vector: Any, state: Any) -> Any:
        return followed(*layout_and_arrays(uncertain.models(vector)[label]), balance, state)

    slopes = jax.jit(jax.vmap(jax.jacfwd(moved), (None, 0)))(uncertain.values, states)
    absent = np.isnan(states[0])
    # A state that is zero whatever the parameters has a slope of mere rounding.
    sizes = np.where(uncertain.values == 0, 1, np.abs(uncertain.values))
    rounding = 1e-14 * np.nanmax(np.abs(states), axis=1)[:, None, None] / sizes
    slopes = np.where((states == 0)[..., None] & (np.abs(slopes) <= rounding), 0.0, slopes)
    blank = np.where(absent[:, None] | absent[None, :], np.nan, 1.0)
    return [uncertain.covariance_of(gradients) * blank for gradients in slopes]


def _plotted_states(balance: Balance) -> np.ndarray:
    size = len(balance.active)
    if size > 2:
        return np.zeros((0, size))
    axes = np.linspace(balance.lower, balance.upper, _PLOTTED_POINTS if size == 2 else 400).T
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)


def _warnings(model: Any, balance: Balance, roots: list[Found]) -> Iterator[str]:
    if count := len(balance.conserved):
        yield (
            f"The model conserves {count} weighted sum(s) of its states. These keep their initial "
            "values, and have no eigenvalue here."
        )
    if not all(root.isolated for root in roots):
        yield "Some equilibria form a curve or a surface. Only a few of its points are listed."
    if any(root.hits == 1 and root.isolated for root in roots):
        yield "One was reached from a single start, so others may be missing. Use more `starts`."
    if isinstance(model, ODE) and (type(model).doses, type(model).events) != (
        ODE.doses,
        ODE.events,
    ):
        yield "These are the equilibria of the vector field alone, without doses or events."
