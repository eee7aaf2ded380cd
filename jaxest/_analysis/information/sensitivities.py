"""The verb `sensitivities`, for a model, a problem or a fit."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from ..._arrays import Numbers, as_floats
from ..._config import own_settings
from ..._dynamics.kinds import dynamics_of
from ..._errors import InputError
from ..._fit.result import Fit
from ..._inference.information import ROUNDING
from ..._integrate.settings import Solver
from ..._keywords import renamed
from ..._model.base import Model
from ..._model.names import split_label
from ..._problem.evaluate import tight_rtol
from ..._problem.problem import Problem
from ..._simulate.results import Sensitivities
from ..._simulate.simulate import sensitivities as of_model
from .source import ProblemSource, source_of


@own_settings
@renamed(model="source", ts="times", wrt="parameters")
def sensitivities(
    source: Model | Problem | Fit,
    times: Numbers | None = None,
    *,
    parameters: str | Iterable[str] | None = None,
    t0: Numbers | None = None,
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
        times: The times, or the step numbers of a map.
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
    given, leaders = source_of(source, experiment), {}
    if isinstance(given, ProblemSource):
        objective, own = given.objective, given.experiment
        if parameters is None:
            leaders = _leaders(given)
            parameters = list(leaders)
        if times is None:
            measured = objective.measurements
            times = np.unique([*measured.time[measured.experiment == given.index], *own.schedule])
        t0 = own.t0 if t0 is None else t0
        solver = objective.settings.solver if solver is None else solver
        rtol = tight_rtol(objective.packed) if rtol is None else rtol
        atol = objective.settings.atol if atol is None else atol
        max_steps = int(objective.settings.max_steps) if max_steps is None else max_steps
    if times is None:
        raise InputError("Give the times, as in `jx.sensitivities(model, [1, 2, 5])`.")
    model, t0 = given.model, 0 if t0 is None else t0
    found = of_model(
        model,
        times,
        parameters=parameters,
        t0=t0,
        solver=solver,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
    )
    if any(name != leader for name, leader in leaders.items()):
        found = _with_ties(found, leaders)
    error = dynamics_of(model).relative_error(found.rtol, ROUNDING)
    return dataclasses.replace(found, rtol=as_floats(error))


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
