"""The verb `sensitivities`, for a model, a problem or a fit."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._fit.result import Fit
from ..._keywords import renamed
from ..._model.base import ODE, Model
from ..._problem.objective import Objective
from ..._problem.problem import Problem
from ..._problem.unknowns import Link
from ..._simulate.results import Sensitivities
from ..._simulate.simulate import sensitivities as of_model
from .source import experiment_index, nominal_values, refuse_options, user_problem

_ROUNDING = 1e-14


@renamed(model="source", ts="times", wrt="parameters")
def sensitivities(
    source: Model | Problem | Fit,
    times: Any = None,
    *,
    parameters: str | Iterable[str] | None = None,
    t0: Any = None,
    experiment: str | None = None,
    solver: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
) -> Sensitivities:
    """The derivative of each output at each time with respect to each parameter.

    It works under `jit` and `vmap`. The options that are not listed are those of `simulate`.

    Args:
        source: A model; or a `Problem` or `Fit`, which gives the model of one experiment, and the
            defaults of `times`, `parameters`, `t0` and the solver's options.
        times: The times, or the step numbers of a map.
        parameters: The parameters, initial values included. By default all, or all that are estimated.
        t0: The time of the initial state, 0 by default.
        experiment: The label of an experiment of the problem. By default, the first.
        rtol: 1e-10 by default.
    """
    options = {"solver": solver, "rtol": rtol, "atol": atol, "max_steps": max_steps}
    options |= {"ts": times, "wrt": parameters, "t0": t0}
    ties: dict[str, str] = {}
    if isinstance(source, Problem | Fit):
        ties = _ties(user_problem(source), experiment) if parameters is None else ties
        model, defaults = _of_experiment(source, experiment)
    else:
        refuse_options("a model, only with a problem or a fit", experiment=experiment)
        model, defaults = source, {"t0": 0}
    options = defaults | {name: value for name, value in options.items() if value is not None}
    if "ts" not in options:
        raise InputError("Give the times, as in `jx.sensitivities(model, [1, 2, 5])`.")
    found = of_model(model, **options)  # pyright: ignore[reportArgumentType]
    found = _merged(found, ties) if ties else found
    return found if isinstance(model, ODE) else dataclasses.replace(found, rtol=np.array(_ROUNDING))


def _ties(problem: Objective, label: str | None) -> dict[str, str]:
    """The leader of each of the model's numbers that follows another."""
    names, filled = problem.packed.layout.names, {}
    for slot, value in problem.experiments[experiment_index(problem, label)].values.items():
        if isinstance(value, Link):
            filled.setdefault(problem.parameters[value.unknown], []).append(names[slot])
    ties = {}
    for unknown, members in filled.items():
        leader = own if (own := unknown.partition("@")[0]) in members else members[0]
        ties |= {name: leader for name in members if name != leader}
    return ties


def _merged(found: Sensitivities, ties: dict[str, str]) -> Sensitivities:
    leaders = found.select([name for name in found.parameters if name not in ties])
    moved = np.array([ties.get(name, name) for name in found.parameters])
    return dataclasses.replace(
        leaders, values=found.values @ (1.0 * (moved[:, None] == leaders.parameters))
    )


def _of_experiment(source: Problem | Fit, label: str | None) -> tuple[Model, dict[str, Any]]:
    problem = user_problem(source)
    parts, index = problem, experiment_index(problem, label)
    experiment, measured, settings = parts.experiments[index], parts.measurements, parts.settings
    linked = sorted((v.unknown, s) for s, v in experiment.values.items() if isinstance(v, Link))
    defaults = {
        "ts": np.unique([*measured.time[measured.experiment == index], *experiment.schedule]),
        "wrt": [problem.packed.layout.names[slot] for _, slot in linked],
        "t0": experiment.t0,
        "solver": settings.solver,
        "atol": settings.atol,
        "max_steps": int(settings.max_steps),
    }
    return problem.models(nominal_values(source))[experiment.label], defaults
