"""The verb `simulate`, and the sensitivities of a model."""

import functools
import warnings
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numbers, as_floats, is_traced, under_transform
from .._config import own_settings
from .._derivatives.directions import parameter_sizes, slot_directions
from .._dynamics import calls
from .._dynamics.outputs import as_increments, dynamic_slots, increment_mask
from .._dynamics.pointwise import require_pointwise
from .._dynamics.system import ModelSystem
from .._errors import InputError, SolveError
from .._integrate.settings import Settings, Solver
from .._integrate.status import Outcome, Status, failure_message, nan_unless
from .._integrate.stiff_retry import with_stiff_retry
from .._keywords import renamed
from .._model.base import Model
from .._model.layout import flatten, layout_and_arrays
from .options import SENSITIVITY_RTOL, Derivatives, make_settings, unused_solver_options
from .outputs import Trajectory, trajectory
from .results import Sensitivities, Simulation

_Slots = tuple[int, ...] | None
"""The numbers of the model to differentiate by, if any."""


@own_settings
@renamed(ts="times")
def simulate(
    model: Model,
    times: Numbers,
    *,
    t0: Numbers = 0,
    solver: Solver | None = None,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    max_steps: int | None = None,
    derivatives: Derivatives | None = None,
) -> Simulation:
    """Solve a model at given times.

    It works under `jit`, `vmap`, `jacfwd`, `grad` and `hessian`. There a failed solve is a status,
    with NaN for its values.

    Args:
        model: An `ODE`, `Map` or `Curve`.
        times: The times, or the step numbers of a map. They may repeat and come in any order. For
            an `ODE`, `inf` is the steady state.
        t0: The time of the initial state.
        solver: Any diffrax solver. By default one is chosen, and changed if the model is stiff.
        rtol: The relative tolerance, 1e-8 by default.
        atol: The absolute tolerance, or one for each state. By default it follows their sizes.
        max_steps: When to give up, 200,000 by default.
        derivatives: How JAX transforms differentiate the solve. "controlled" integrates the
            sensitivity equations, and "adjoint" gets gradients from the adjoint equations, both
            under error control. By default the cheaper is chosen. "forward" and "reverse"
            differentiate the solver's steps, with no such control.

    Returns:
        The states and outputs at each time.

    Raises:
        SolveError: If the solve fails outside a JAX transform.

    Example:
        >>> import jaxest as jx
        >>> result = jx.simulate(jx.models.Logistic(r=0.5, K=100.0), [0, 5, 10])
        >>> print(result["x"].round(2))
        [ 1.   10.96 59.99]
    """
    settings = make_settings(
        solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
    )
    system, times = _checked(model, times, t0)
    solved, status = _run(system, times, settings, None)
    states, outputs = calls.state_names(model), calls.output_names(system.layout)
    return Simulation(times, solved.states, solved.outputs, status, states, outputs)


@renamed(ts="times", wrt="parameters")
def sensitivities(
    model: Model,
    times: Numbers,
    *,
    parameters: str | Iterable[str] | None = None,
    t0: Numbers = 0,
    solver: Solver | None = None,
    rtol: Numbers | None = None,
    atol: Numbers | None = None,
    max_steps: int | None = None,
) -> Sensitivities:
    """The public verb of this name, for a model alone."""
    rtol = SENSITIVITY_RTOL if rtol is None else rtol
    settings = make_settings(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps)
    system, times = _checked(model, times, t0)
    layout = system.layout
    slots = layout.select(parameters)
    if not slots:
        raise InputError(
            "There is no parameter to differentiate: name at least one in `parameters`."
        )
    solved, status = _run(system, times, settings, slots)
    assert solved.tangents is not None
    return Sensitivities(
        times=times,
        values=solved.tangents,
        predictions=solved.outputs,
        parameter_values=_values(system, slots),
        rtol=settings.rtol,
        status=status,
        parameters=tuple(layout.names[slot] for slot in slots),
        outputs=calls.output_names(layout),
    )


def _values(system: ModelSystem, slots: tuple[int, ...]) -> Array:
    return as_floats(flatten(system.arrays)[np.array(slots)])


def _checked(model: Model, times: Numbers, t0: Numbers) -> tuple[ModelSystem, Array]:
    layout, arrays = layout_and_arrays(model)
    try:
        times, t0 = as_floats(times), as_floats(t0)
    except (TypeError, ValueError) as error:
        raise InputError(f"The times and t0 must be numbers: {error}") from None
    if times.ndim > 1 or times.size == 0 or t0.ndim:
        raise InputError(
            "times must be a non-empty list of times, and t0 one time; their shapes are "
            f"{times.shape} and {t0.shape}."
        )
    require_pointwise(layout)
    system = ModelSystem(layout, arrays, t0)
    if not is_traced((times, t0)):
        system.dynamics.check_times(np.ravel(times), float(t0))
    return system, times.ravel()


def _run(
    system: ModelSystem, times: Array, settings: Settings, slots: _Slots
) -> tuple[Trajectory, Status | Array]:
    """Solve, and outside a JAX transform turn a failure into an exception."""
    for warning in unused_solver_options(system.layout, settings):
        warnings.warn(warning, stacklevel=5)  # Past the verb and its two decorators.
    ordered = not is_traced(times) and bool(np.all(np.diff(times) >= 0))
    may_be_infinite = is_traced(times) or bool(np.isinf(times).any())
    settings = settings.replace(steady=system.dynamics.is_integrated and may_be_infinite)

    def run(settings: Settings) -> Trajectory:
        return _in_given_order(system, times, settings, slots, ordered)

    if under_transform((system, times, settings)):
        solved = run(settings)
        return solved, solved.outcome.status
    solved = with_stiff_retry(settings, run, lambda solved: solved.outcome.status)
    if status := Status(int(solved.outcome.status)):
        error = InputError if status == Status.INVALID_DOSES else SolveError
        raise error(failure_message(status, float(solved.outcome.reached)))
    return solved, Status.SUCCESS


@functools.partial(jax.jit, static_argnums=(3, 4))
def _in_given_order(
    system: ModelSystem, times: Array, settings: Settings, slots: _Slots, ordered: bool
) -> Trajectory:
    """The trajectory in the order of `times`, with tangents by time, output and slot."""
    valid = system.dynamics.valid_times(times, system.t0).all()
    # Sorting is left out where it is known to be needless, since it is slow to compile.
    order = slice(None) if ordered else jnp.argsort(times)
    back = order if isinstance(order, slice) else jnp.argsort(order)
    solvable = jnp.where(valid, times[order], system.t0)
    *values, outcome = _with_increments(system, solvable, settings, slots)
    states, outputs, tangents = jax.tree.map(lambda array: array[back] * nan_unless(valid), values)
    outcome = outcome._replace(status=jnp.where(valid, outcome.status, Status.INVALID_TIMES))
    outcome = _require_finite(outcome, times, outputs, Status.OUTPUT_NOT_FINITE)
    if tangents is not None:
        tangents = tangents.swapaxes(1, 2)
        outcome = _require_finite(outcome, times, tangents, Status.DERIVATIVE_NOT_FINITE)
    return Trajectory(states, outputs, tangents, outcome)


def _require_finite(outcome: Outcome, times: Array, values: Array, fault: Status) -> Outcome:
    broken = ~jnp.isfinite(values).reshape(times.size, -1).all(axis=1)
    is_first_fault = broken.any() & (outcome.status == Status.SUCCESS)
    when = jax.lax.stop_gradient(jnp.min(jnp.where(broken, times, jnp.inf)))
    return outcome._replace(
        status=jnp.where(is_first_fault, fault, outcome.status),
        reached=jnp.where(is_first_fault, when, outcome.reached),
    )


def _with_increments(
    system: ModelSystem, times: Array, settings: Settings, slots: _Slots
) -> Trajectory:
    """The trajectory at sorted times, each increment counted from the previous distinct time."""
    if not increment_mask(system.layout).any():
        return _with_tangents(system, times, settings, slots)
    times = jnp.concatenate([system.t0[None], times])
    states, *cumulative, outcome = _with_tangents(system, times, settings, slots)
    previous = jnp.maximum(jnp.searchsorted(times, times) - 1, 0)
    outputs, tangents = jax.tree.map(
        lambda values: as_increments(system.layout, values, previous)[1:], cumulative
    )
    return Trajectory(states[1:], outputs, tangents, outcome)


def _with_tangents(
    system: ModelSystem, times: Array, settings: Settings, slots: _Slots
) -> Trajectory:
    """The trajectory, with a tangent for each slot."""
    if slots is None:
        return trajectory(system, times, settings)
    # Only the slots that reach the states need sensitivity equations, so those come first.
    dynamic = np.isin(slots, list(dynamic_slots(system.layout)))
    order = np.argsort(~dynamic, kind="stable")
    sizes = parameter_sizes(_values(system, slots))
    directions = slot_directions(system.layout, slots, jnp.diag(sizes)[order])
    solved = trajectory(system, times, settings, directions, int(dynamic.sum()))
    assert solved.tangents is not None
    tangents = solved.tangents if dynamic.all() else solved.tangents[:, np.argsort(order)]
    return solved._replace(tangents=tangents / sizes[None, :, None])
