"""Fits a map one step ahead: each prediction starts from the counts measured just before it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._dynamics import calls
from .._dynamics.kinds import dynamics_of
from .._errors import InputError, listing, unknown_name
from .._model.base import Curve, Map
from .._model.layout import Layout, layout_and_arrays
from .._problem.distributions import Distribution, LocationScale
from .._problem.measurements import Measurements
from .._problem.objective import Objective
from .methods import Conclusion, SingleShooting
from .search import End


@dataclasses.dataclass(frozen=True, kw_only=True)
class OneStep(SingleShooting):
    """For a `Map` whose noise lies in the process, and whose states are all measured.

    Each value is predicted by one step from the measured state before it. `transform` ("sqrt" or
    "log") is applied to values and predictions first, in place of the noise model's own. The other
    options are those of `SingleShooting`.
    """

    transform: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transform is not None and self.transform not in LocationScale.TRANSFORMS:
            raise unknown_name("transform", self.transform, LocationScale.TRANSFORMS)

    def prepare(self, problem: Objective) -> Objective:
        model, parts = problem.model, problem
        if not isinstance(model, Map) or model.increments:
            raise InputError(
                f"OneStep fits a jx.Map without increments, and {type(model).__name__} is not one."
            )
        before, predictable = _states_before(problem)
        wrapper = _OneAhead(model, np.zeros(before.shape[1]))
        slots = layout_and_arrays(wrapper)[0].slots("before")
        measured = self._transformed(problem, parts.measurements.select(predictable))
        overrides = [dict(zip(slots, state)) for state in before[predictable].tolist()]
        parts = dataclasses.replace(
            parts,
            wrapper=wrapper,
            measurements=dataclasses.replace(measured, overrides=overrides),
            notes=[*parts.notes, *_skipped(parts.measurements, predictable)],
        )
        return parts

    def conclude(self, problem: Objective, best: End) -> Conclusion:
        conclusion = super().conclude(problem, best)
        description = conclusion.description.replace("single shooting", "one step ahead")
        return dataclasses.replace(conclusion, description=description)

    def _transformed(self, problem: Objective, measured: Measurements) -> Measurements:
        def transformed(distribution: Distribution) -> Distribution:
            if not isinstance(distribution, LocationScale) or distribution.proportional:
                raise InputError(
                    f"A transform needs normal or Laplace noise, not {distribution.name}."
                )
            return dataclasses.replace(distribution, transform=self.transform)

        if self.transform is None:
            return measured
        distributions = tuple(map(transformed, measured.distributions))
        for kind, distribution in enumerate(distributions):
            impossible, advice = distribution.impossible(measured.value)
            if (bad := np.flatnonzero(impossible & (measured.kind == kind))).size:
                raise InputError(
                    f"The value {measured.value[bad[0]]:g} in "
                    f"{problem.data.row_name(measured.row[bad[0]])} has no {self.transform}. {advice}"
                )
        levels = tuple(
            v._replace(distribution=transformed(v.distribution)) for v in measured.levels
        )
        return dataclasses.replace(measured, distributions=distributions, levels=levels)


class _OneAhead(Curve):
    """The outputs of a map, one step after the state `before`."""

    model: Any
    before: Any

    def observe(self, t: Array) -> Any:
        n = jnp.round(t).astype(int)
        return self.model.observe(n, dynamics_of(self.model).rule(self.model, n - 1, self.before))


def _states_before(problem: Objective) -> tuple[np.ndarray, np.ndarray]:
    """For each measurement, the measured state one step earlier; and whether that is complete."""
    measured, outputs = problem.measurements, calls.output_names(problem.packed.layout)
    states = calls.state_names(problem.model)
    seen = {outputs[index] for index in measured.output} & _plain_states(problem.packed.layout)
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
                    f"{problem.data.row_name(measured.row[index])}, so the next step has no single "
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


@functools.lru_cache(maxsize=256)
def _plain_states(layout: Layout) -> frozenset[str]:
    """The states that the output of the same name equals, whatever the parameters are."""
    rng = np.random.default_rng(0)
    arrays = [rng.uniform(0.1, 0.9, field.shape) for field in layout.fields]
    names = calls.state_names(layout.build(arrays))
    y = rng.uniform(0.1, 0.9, len(names))
    found = jax.jit(lambda arrays, y: calls.observe(layout.build(arrays), jnp.ones(()), y))(
        arrays, y
    )
    outputs = dict(zip(calls.output_names(layout), found.tolist()))
    return frozenset(name for name, value in zip(names, y) if outputs.get(name) == value)


def _skipped(measured: Measurements, predictable: np.ndarray) -> list[str]:
    first = np.full(measured.experiment.max() + 1, np.inf)
    np.minimum.at(first, measured.experiment, measured.time)
    count = int(np.sum(~predictable & (measured.time > first[measured.experiment])))
    note = f"{count} values are not predicted, since the step before them was not fully measured."
    return [note] if count else []
