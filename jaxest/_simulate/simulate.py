"""The verbs `simulate` and `sensitivities`."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import as_floats, is_traced, under_transform
from .._derivatives.directions import parameter_sizes, slot_directions
from .._dynamics import calls
from .._dynamics.kinds import dynamics_of
from .._dynamics.outputs import as_increments, dynamic_slots, increment_mask
from .._dynamics.system import ModelSystem
from .._errors import InputError, SolveError
from .._integrate.settings import Settings
from .._integrate.status import Outcome, Status, failure_message
from .._integrate.stiff_retry import with_stiff_retry
from .._model.base import Model
from .._model.layout import flatten, layout_and_arrays
from .options import SENSITIVITY_RTOL, Derivatives, make_settings
from .outputs import Trajectory, trajectory
from .results import Sensitivities, Simulation


def simulate(
    model: Model,
    ts: Any,
    *,
    t0: Any = 0,
    solver: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    derivatives: Derivatives | None = None,
) -> Simulation:
    """Solve a model at the times `ts`, which may repeat and come in any order.

    It works under `jit`, `vmap`, `jacfwd`, `grad` and `hessian`. There a failed solve is a status,
    with NaN for its values; called directly, it raises `SolveError`.

    Args:
        model: An `ODE`, `Map` or `Curve`.
        ts: The times, or the step numbers of a map. For an `ODE`, `inf` is the steady state.
        t0: The time of the initial state.
        solver: Any diffrax solver. By default one is chosen, and changed if the model is stiff.
        rtol: The relative tolerance, 1e-8 by default.
        atol: The absolute tolerance, or one for each state. By default it follows their sizes.
        max_steps: When to give up, 200,000 by default.
        derivatives: "controlled" integrates derivatives with the state, under error control.
            "forward" and "reverse" differentiate the solver's steps, with no such control;
            "reverse" is the fast way to a gradient with respect to hundreds of parameters.
    """
    settings = make_settings(
        solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
    )
    system, ts = _prepare(model, ts, t0)
    solved, status = _run(system, ts, settings, None)
    names = calls.output_names(system.layout)
    return Simulation(ts, solved.states, solved.outputs, status, calls.state_names(model), names)


def sensitivities(
    model: Model,
    ts: Any,
    *,
    wrt: str | Iterable[str] | None = None,
    t0: Any = 0,
    solver: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
) -> Sensitivities:
    """The derivative of each output at each time with respect to each parameter.

    `wrt` names the parameters, initial values included; by default, all of them. `rtol` is 1e-10 by
    default. The other options are those of `simulate`. It works under `jit` and `vmap`.
    """
    rtol = SENSITIVITY_RTOL if rtol is None else rtol
    settings = make_settings(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    system, ts = _prepare(model, ts, t0)
    layout = system.layout
    slots = layout.select(wrt)
    if not slots:
        raise InputError("There is no parameter to differentiate: name at least one in `wrt`.")
    solved, status = _run(system, ts, settings, slots)
    assert solved.tangents is not None
    return Sensitivities(
        times=ts,
        values=solved.tangents,
        predictions=solved.outputs,
        parameter_values=flatten(system.arrays)[np.array(slots)],
        rtol=settings.rtol,
        status=status,
        parameters=tuple(layout.names[slot] for slot in slots),
        outputs=calls.output_names(layout),
    )


def _prepare(model: Model, ts: Any, t0: Any) -> tuple[ModelSystem, Any]:
    layout, arrays = layout_and_arrays(model)
    try:
        ts, t0 = as_floats(ts), as_floats(t0)
    except (TypeError, ValueError) as error:
        raise InputError(f"The times and t0 must be numbers: {error}") from None
    if ts.ndim > 1 or ts.size == 0 or t0.ndim:
        raise InputError(
            f"ts must be a non-empty list of times, and t0 one time; their shapes are {ts.shape} "
            f"and {t0.shape}."
        )
    if not is_traced((ts, t0)):
        dynamics_of(layout).check_times(ts.ravel(), float(t0))
    return ModelSystem(layout, arrays, t0), ts.ravel()


def _run(
    system: ModelSystem, ts: Any, settings: Settings, slots: tuple[int, ...] | None
) -> tuple[Trajectory, Any]:
    """Solve, and outside a JAX transform turn a failure into an exception."""
    ordered = not is_traced(ts) and bool(np.all(np.diff(ts) >= 0))
    steady = system.dynamics.is_integrated and (is_traced(ts) or bool(np.isinf(ts).any()))
    settings = dataclasses.replace(settings, steady=steady)
    if under_transform((system, ts, settings)):
        solved = _trajectory(system, ts, settings, slots, ordered)
        return solved, solved.outcome.status
    solved = with_stiff_retry(
        settings,
        lambda settings: _trajectory(system, ts, settings, slots, ordered),
        lambda solved: solved.outcome.status,
    )
    if status := Status(int(solved.outcome.status)):
        error = InputError if status == Status.INVALID_DOSES else SolveError
        raise error(failure_message(status, float(solved.outcome.reached)))
    return solved, Status.SUCCESS


@functools.partial(jax.jit, static_argnums=(3, 4))
def _trajectory(
    system: ModelSystem, ts: Array, settings: Settings, slots: Any, ordered: bool
) -> Trajectory:
    """The trajectory in the order of `ts`, with tangents by time, output and slot."""
    valid = system.dynamics.valid_times(ts, system.t0).all()
    order = slice(None) if ordered else jnp.argsort(ts)
    back = slice(None) if ordered else jnp.argsort(order)  # pyright: ignore
    *values, outcome = _incremented(system, jnp.where(valid, ts[order], system.t0), settings, slots)
    # A product, unlike `where`, spoils the derivatives too.
    states, outputs, tangents = jax.tree.map(
        lambda v: v[back] * jnp.where(valid, 1, jnp.nan), values
    )
    outcome = outcome._replace(status=jnp.where(valid, outcome.status, Status.INVALID_TIMES))
    outcome = _require_finite(outcome, ts, outputs, Status.OUTPUT_NOT_FINITE)
    if tangents is not None:
        tangents = tangents.swapaxes(1, 2)
        outcome = _require_finite(outcome, ts, tangents, Status.DERIVATIVE_NOT_FINITE)
    return Trajectory(states, outputs, tangents, outcome)


def _require_finite(outcome: Outcome, ts: Array, values: Array, fault: Status) -> Outcome:
    broken = ~jnp.isfinite(values).reshape(ts.size, -1).all(axis=1)
    news = broken.any() & (outcome.status == Status.SUCCESS)
    when = jax.lax.stop_gradient(jnp.min(jnp.where(broken, ts, jnp.inf)))
    return outcome._replace(
        status=jnp.where(news, fault, outcome.status),
        reached=jnp.where(news, when, outcome.reached),
    )


def _incremented(system: ModelSystem, times: Array, settings: Settings, slots: Any) -> Trajectory:
    """The trajectory at sorted times, each increment counted from the previous distinct time."""
    if not increment_mask(system.layout).any():
        return _solved(system, times, settings, slots)
    times = jnp.concatenate([system.t0[None], times])
    states, *cumulative, outcome = _solved(system, times, settings, slots)
    previous = jnp.maximum(jnp.searchsorted(times, times) - 1, 0)
    outputs, tangents = jax.tree.map(
        lambda values: as_increments(system.layout, values, previous)[1:], cumulative
    )
    return Trajectory(states[1:], outputs, tangents, outcome)


def _solved(system: ModelSystem, times: Array, settings: Settings, slots: Any) -> Trajectory:
    """The trajectory, with a tangent for each slot."""
    if slots is None:
        return trajectory(system, times, settings)
    layout = system.layout
    dynamic = np.isin(slots, list(dynamic_slots(layout)))
    order = np.argsort(~dynamic, kind="stable")
    sizes = parameter_sizes(flatten(system.arrays)[np.array(slots)])
    directions = slot_directions(layout, slots, jnp.diag(sizes)[order])
    solved = trajectory(system, times, settings, directions, int(dynamic.sum()))
    assert solved.tangents is not None
    tangents = solved.tangents if dynamic.all() else solved.tangents[:, np.argsort(order)]
    return solved._replace(tangents=tangents / sizes[None, :, None])
