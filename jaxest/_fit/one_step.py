"""Fits a map one step ahead: each prediction starts from the counts measured just before it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._dynamics import calls
from .._dynamics.kinds import dynamics_of
from .._dynamics.outputs import plain_states
from .._errors import InputError, listing, unknown_name
from .._model.base import Curve, Model
from .._model.layout import layout_and_arrays
from .._problem.measurements import Measurements
from .._problem.noise import TRANSFORMS
from .._problem.objective import Objective
from .methods import SingleShooting


@dataclasses.dataclass(frozen=True, kw_only=True)
class OneStep(SingleShooting):
    """Fit a `Map` whose noise lies in the process, and whose states are all measured.

    Each value is predicted by one step from the measured state before it. That is another
    likelihood than the one of the shooting methods, so its AIC does not compare with theirs.

    Args:
        optimizer: As for `SingleShooting`.
        max_iterations: The most iterations from one start.
        transform: "sqrt" or "log", to be applied to values and predictions first, in place of the
            noise model's own transform.

    Example:
        >>> import jaxest as jx
        >>> class Growth(jx.Map):
        ...     states = ("x",)
        ...     rate: float = 1.0
        ...     y0: float = 10.0
        ...     def step(self, n, y):
        ...         return self.rate * y
        >>> data = jx.Data([0, 1, 2, 3], {"x": [10, 21, 40, 83]})
        >>> problem = jx.Problem(Growth(), data, estimate=["rate"])
        >>> round(jx.fit(problem, method=jx.OneStep(transform="log")).estimates["rate"], 3)
        2.025
    """

    _name = "one step ahead"

    transform: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transform is not None and self.transform not in TRANSFORMS:
            raise unknown_name("transform", self.transform, TRANSFORMS)

    def prepare(self, objective: Objective) -> Objective:
        model = objective.model
        if not objective.dynamics.is_discrete or calls.increment_names(model):
            raise InputError(
                f"OneStep fits a jx.Map without increments, and {type(model).__name__} is not one."
            )
        before, predictable = _states_before(objective)
        wrapper = _OneAhead(model, np.zeros(before.shape[1]))
        slots = layout_and_arrays(wrapper)[0].slots("before")
        measured = self._transformed(objective, objective.measurements.select(predictable))
        overrides = [dict(zip(slots, state)) for state in before[predictable].tolist()]
        return dataclasses.replace(
            objective,
            wrapper=wrapper,
            measurements=dataclasses.replace(measured, overrides=overrides),
            notes=[*objective.notes, *_skipped(objective.measurements, predictable)],
        )

    def _transformed(self, objective: Objective, measured: Measurements) -> Measurements:
        if (transform := self.transform) is None:
            return measured
        measured = measured.with_distributions(lambda noise: noise.with_transform(transform))
        if impossible := measured.first_impossible(measured.value):
            index, _, advice = impossible
            raise InputError(
                f"The value {measured.value[index]:g} in "
                f"{objective.data.row_name(measured.row[index])} has no {transform}. {advice}"
            )
        return measured


class _OneAhead(Curve):
    """The outputs of a map, one step after the state `before`."""

    model: Model
    before: Array | np.ndarray

    def observe(self, t: Array) -> PyTree:
        n = jnp.round(t).astype(int)
        after = dynamics_of(self.model).rule(self.model, n - 1, jnp.asarray(self.before))
        return self.model.observe(n, after)  # pyright: ignore[reportAttributeAccessIssue]


def _states_before(objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """For each measurement, the measured state one step earlier; and whether that is complete."""
    measured, outputs = objective.measurements, objective.output_names
    states = calls.state_names(objective.model)
    shown = plain_states(objective.packed.layout)
    plain = {name for name, state in zip(outputs, shown) if state >= 0 and name == states[state]}
    seen = plain & {outputs[index] for index in measured.output}
    if hidden := [state for state in states if state not in seen]:
        raise InputError(
            f"OneStep needs every state measured, unchanged, as an output of its own name, but "
            f"{listing(hidden)} is not. Fit the trajectory instead, by leaving `method` out."
        )
    keys = list(zip(measured.experiment.tolist(), np.round(measured.time).tolist()))
    table: dict[tuple[int, float], np.ndarray] = {}
    for index, key in enumerate(keys):
        name = outputs[measured.output[index]]
        if name in states and not measured.censored[index]:
            state = table.setdefault(key, np.full(len(states), np.nan))
            if not np.isnan(state[states.index(name)]):
                raise InputError(
                    f"{name!r} is measured twice at one step, in "
                    f"{objective.data.row_name(measured.row[index])}, so the next step has no single "
                    "start. Tell replicates apart with `experiment=`."
                )
            state[states.index(name)] = measured.value[index]
    unknown = np.full(len(states), np.nan)
    before = np.array([table.get((experiment, n - 1), unknown) for experiment, n in keys])
    predictable = np.isfinite(before.sum(axis=1))
    if not predictable.any():
        raise InputError(
            "No value follows a complete measurement of the state by exactly one step. Are the times "
            "counted in steps of the map (0, 1, 2, ...)?"
        )
    return before, predictable


def _skipped(measured: Measurements, predictable: np.ndarray) -> list[str]:
    first = np.full(measured.experiment.max() + 1, np.inf)
    np.minimum.at(first, measured.experiment, measured.time)
    count = int(np.sum(~predictable & (measured.time > first[measured.experiment])))
    note = f"{count} values are not predicted, since the step before them was not fully measured."
    return [note] if count else []
