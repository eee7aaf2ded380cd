"""The verb `sensitivities`, for a model, a problem or a fit."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Numbers, as_floats, is_traced, rows_of
from ..._config import own_settings
from ..._dynamics.kinds import dynamics_of
from ..._errors import InputError, SolveError
from ..._fit.result import Fit
from ..._inference.information import ROUNDING
from ..._integrate.settings import Solver
from ..._integrate.status import Status, failure_message
from ..._keywords import renamed
from ..._model.base import Model
from ..._model.layout import layout_and_arrays
from ..._model.names import split_label
from ..._problem.clock import Clock, Times
from ..._problem.data import clock_of
from ..._problem.evaluate import tight_rtol
from ..._problem.problem import Problem
from ..._simulate.results import Sensitivities
from ..._simulate.simulate import sensitivities as of_model
from ..points import prediction_points
from .source import ProblemSource, source_of


@own_settings
@renamed(model="source", ts="times", wrt="parameters")
def sensitivities(
    source: Model | Problem | Fit,
    times: Times | None = None,
    *,
    parameters: str | Iterable[str] | None = None,
    t0: Times | None = None,
    experiment: str | None = None,
    solver: Solver | None = None,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    max_steps: int | None = None,
) -> Sensitivities:
    """Compute the derivative of each output at each time with respect to each parameter.

    It works under `jit` and `vmap`.

    Args:
        source: A model, a `Problem` or a `Fit`. A problem or a fit gives the model of one
            experiment, and the defaults of `times`, `parameters`, `t0` and the solver's options.
        times: The times, or the step numbers of a map. Dates are converted as those of a problem's
            data were. Further predictors have the data's values at the data's times, and
            otherwise their medians.
        parameters: The parameters to differentiate by, initial values included. By default they
            are all the model's, or all that the problem estimates, with tied ones moving together.
        t0: The time of the initial state, which is 0 by default.
        experiment: The label of an experiment of the problem. By default it is the first.
        solver: The solver of an ODE, as for `simulate`.
        rtol: The solver's relative tolerance. It is 1e-10 by default, or a problem's own if that
            is tighter.
        atol: The solver's absolute tolerance, as for `simulate`.
        max_steps: The most steps that the solver may take, as for `simulate`.

    Returns:
        The derivatives by time, output and parameter, with the outputs themselves.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 2.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> found = jx.sensitivities(Line(), [0, 3])
        >>> found.parameters, found.values[:, 0].tolist()
        (('a', 'b'), [[1.0, 0.0], [1.0, 3.0]])
    """
    given, leaders, by_time = source_of(source, experiment), {}, {}
    clock = clock_of(given.objective.data) if isinstance(given, ProblemSource) else Clock()
    times, t0 = clock.without_dates(times), clock.without_dates(t0)
    if isinstance(given, ProblemSource):
        objective, own = given.objective, given.experiment
        if parameters is None:
            leaders = _leaders(given)
            parameters = list(leaders)
        measured = objective.measurements
        if measured.predictors and not is_traced(times):
            asked = None if times is None else np.atleast_1d(clock.elapsed(times))
            points = prediction_points(objective, given.index, asked, {})
            times = points.times
            by_time = {s: v for name, v in points.values.items() for s in measured.predictors[name]}
        if times is None:
            times = np.unique([*measured.time[measured.experiment == given.index], *own.schedule])
        t0 = own.t0 if t0 is None else t0
        solver = objective.settings.solver if solver is None else solver
        rtol = tight_rtol(objective.packed) if rtol is None else rtol
        atol = objective.settings.atol if atol is None else atol
        max_steps = int(objective.settings.max_steps) if max_steps is None else max_steps
    if times is None:
        raise InputError("Give the times, as in `jx.sensitivities(model, [1, 2, 5])`.")
    model, t0 = given.model, 0 if t0 is None else t0
    solve = functools.partial(
        of_model,
        parameters=parameters,
        t0=t0,
        solver=solver,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
    )
    found = _row_by_row(solve, model, times, by_time) if by_time else solve(model, times)
    if any(name != leader for name, leader in leaders.items()):
        found = _with_ties(found, leaders)
    error = dynamics_of(model).relative_error(found.rtol, ROUNDING)
    return dataclasses.replace(found, rtol=as_floats(error))


def _row_by_row(
    solve: Callable[[Model, Numbers], Sensitivities],
    model: Model,
    times: Numbers,
    by_time: Mapping[int, np.ndarray],
) -> Sensitivities:
    """For a curve in which some slots have a value of their own at each time."""
    layout, arrays = layout_and_arrays(model)

    def at_one(t: Array, values: Array | np.ndarray) -> Sensitivities:
        return solve(layout.build(layout.replace(arrays, list(by_time), values)), t[None])

    each = jax.vmap(at_one)(as_floats(times), np.column_stack(list(by_time.values())))
    found = dataclasses.replace(
        rows_of(each, 0),
        times=each.times[:, 0],
        values=each.values[:, 0],
        predictions=each.predictions[:, 0],
        status=jnp.max(each.status),
    )
    if is_traced(found):
        return found
    if status := int(found.status):
        raise SolveError(failure_message(status, float(found.times[jnp.argmax(each.status)])))
    return dataclasses.replace(found, status=Status.SUCCESS)


def _leaders(source: ProblemSource) -> dict[str, str]:
    """For each of the model's estimated numbers, the one that names all that are tied to it."""
    names, leaders = source.objective.packed.layout.names, {}
    links = source.experiment.links
    for unknown in sorted(set(links.values())):
        members = [names[slot] for slot, linked in links.items() if linked == unknown]
        own = split_label(source.objective.parameters[unknown])[0]
        leaders |= dict.fromkeys(members, own if own in members else members[0])
    return leaders


def _with_ties(found: Sensitivities, leaders: dict[str, str]) -> Sensitivities:
    """Numbers that are tied move together, so their derivatives add."""
    kept = found.select(dict.fromkeys(leaders.values()))
    moves = np.array([leaders[name] for name in found.parameters])[:, None] == kept.parameters
    return dataclasses.replace(kept, values=found.values @ moves.astype(float))
