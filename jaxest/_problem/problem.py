"""The public `Problem`: a model, its data, and what to estimate."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import InputError, SolveError, listing, unknown_name
from .._model import calls
from .._model.base import Model
from .._model.parameters import dissect, flatten, is_traced, spread
from .._solve.integrate import Outcome
from .._solve.settings import Derivatives, Settings, make_settings
from .._solve.simulate import failure_message
from .assembly import Experiment, assemble, cells
from .conditions import condition_columns, initial_times, read_conditions
from .data import Data
from .evaluate import negative_log_likelihood, trying_explicit_first
from .form import Form
from .measurements import (
    Measurements,
    experiment_indices,
    match_columns,
    measure,
    noise_by_output,
    scale_columns,
)
from .priors import Term
from .unknowns import Link, Unknown, resolve


@dataclasses.dataclass(frozen=True)
class Parts:
    """A problem in plain records, whether it came from Python or from a file."""

    model: Model
    unknowns: Sequence[Unknown]
    experiments: Sequence[Experiment]
    measurements: Measurements
    settings: Settings
    terms: Sequence[Term] = ()
    notes: Sequence[str] = ()
    """What a report should say about how the data were read."""


class Problem:
    """A model, its data, and what to estimate.

    Args:
        model: An `ODE`, `Map` or `Curve`. Its values are the fixed parameters and the default start.
        data: A `Data` whose columns are named like the model's outputs.
        estimate: Names (unbounded), or a dict of `(lower, upper)` or `Param`. By default, everything.
        noise: A noise model, or a dict of them by output. By default `Normal()`.
        t0: The time of the initial state, or a dict of them by experiment. It may be left out only
            when the data start at 0, or for a `Curve`.
        conditions: Data columns that set the model's field of that name in each experiment; or a
            dict, by experiment, of dicts of values.
        penalties: Prior knowledge, added to the negative log-likelihood when fitting.
        solver, rtol, atol, max_steps, derivatives: As for `simulate`.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        *,
        estimate: Any = None,
        noise: Any = None,
        t0: Any = None,
        conditions: Any = None,
        penalties: Any = (),
        solver: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        max_steps: int | None = None,
        derivatives: Derivatives = "controlled",
    ):
        settings = make_settings(
            solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, derivatives=derivatives
        )
        self._options: dict[str, Any] | None = {
            "estimate": estimate,
            "noise": noise,
            "t0": t0,
            "conditions": conditions,
            "penalties": penalties,
            "settings": settings,
        }
        self._adopt(_read(model, data, **self._options), data)

    @classmethod
    def _of_parts(cls, parts: Parts, data: Data) -> "Problem":
        problem = cls.__new__(cls)
        problem._options = None
        problem._adopt(parts, data)
        return problem

    def _adopt(self, parts: Parts, data: Data) -> None:
        layout, arrays = dissect(parts.model)
        self.model, self.data, self._parts = parts.model, data, parts
        self._form = assemble(
            layout, arrays, parts.unknowns, parts.experiments, parts.measurements, parts.settings,
            parts.terms,
        )  # fmt: skip
        self._cells = cells(parts.measurements, len(parts.experiments))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the estimated numbers, in the order of every result."""
        return tuple(unknown.name for unknown in self._parts.unknowns)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {unknown.name: (unknown.lower, unknown.upper) for unknown in self._parts.unknowns}

    @property
    def values(self) -> dict[str, float]:
        """The model's own value of each estimated number."""
        return {unknown.name: unknown.value for unknown in self._parts.unknowns}

    def __repr__(self) -> str:
        parts = self._parts
        return (
            f"Problem({type(self.model).__name__}, {len(parts.measurements)} values in "
            f"{len(parts.experiments)} experiment(s), estimating {listing(self.parameters)})"
        )

    def with_data(self, data: Data) -> "Problem":
        """The same problem for other data."""
        if self._options is None:
            raise InputError("This problem was read from files, so its data cannot be replaced.")
        problem = copy.copy(self)
        problem._adopt(_read(self.model, data, **self._options), data)
        return problem

    def nll(self, values: Mapping[str, Any] | None = None) -> Array:
        """The negative log-likelihood, with its constants, and without priors or penalties.

        `values` overrides the model's values by name. An estimated noise level takes its best value,
        unless `values` names it ("sigma"). It works under `jit`, `vmap`, `grad` and `hessian`, where
        a failed solve gives NaN; called directly, that raises `SolveError`.
        """
        form, vector, levels = self._override(values)
        fixed_form = form.settings.derivatives == "controlled" and not is_traced(form)
        if is_traced((form, vector, levels, jax.device_put(0))):
            return negative_log_likelihood(form, vector, levels, fixed_form).value
        value, outcome = trying_explicit_first(
            negative_log_likelihood, form, vector, levels, fixed_form
        )
        self._require_solved(outcome)
        if np.isnan(value):
            raise SolveError(
                "The likelihood is not defined here: a prediction or noise level lies outside what "
                "the noise model allows, such as a negative value under lognormal or count noise."
            )
        return value

    def log_prior(self, values: Mapping[str, Any] | None = None) -> Array:
        """The log density of the priors less the penalties, and -inf outside the bounds."""
        form, vector, _ = self._override(values)
        lower, upper = np.reshape(list(self.bounds.values()), (-1, 2)).T
        inside = jnp.all((vector >= lower) & (vector <= upper))
        return jnp.where(inside, -form.penalty(vector), -jnp.inf)

    def _require_solved(self, outcome: Outcome) -> None:
        for experiment, status, reached in zip(
            self._parts.experiments, *jax.device_get(outcome[:2])
        ):
            if status:
                where = f"Experiment {experiment.label!r}: " if experiment.label else ""
                raise SolveError(where + failure_message(int(status), float(reached)))

    def _models(self, vector: Any) -> dict[str, Any]:
        """Each experiment's model, at these values of the unknowns. Works under JAX transforms."""
        layout, arrays = dissect(self.model)
        models = {}
        for experiment in self._parts.experiments:
            filled = [
                vector[v.unknown] if isinstance(v, Link) else v for v in experiment.values.values()
            ]
            if is_traced(vector):
                model = layout.build(
                    layout.replace(arrays, list(experiment.values), jnp.array(filled))
                )
            else:
                flat = flatten(arrays)
                flat[list(experiment.values)] = filled
                model = layout.to_model(flat)
            models[experiment.label] = model
        return models

    def _entries(self, name: str) -> list[tuple[int | None, list[int]]]:
        """For each entry of a name: its slot if that can be set, and the unknowns that fill it."""
        if name in self.parameters:
            return [(None, [self.parameters.index(name)])]
        field, at, label = str(name).partition("@")
        experiments = [e for e in self._parts.experiments if not at or e.label == label]
        if not experiments:
            raise unknown_name("experiment", label, (e.label for e in self._parts.experiments))
        try:
            slots = dissect(self.model)[0].slots(field)
        except InputError:
            if self._options is None:
                raise unknown_name("parameter", name, self.parameters) from None
            raise
        entries = []
        for slot in slots:
            held = (experiment.values.get(slot) for experiment in experiments)
            linked = sorted({value.unknown for value in held if isinstance(value, Link)})
            if at and not (linked and "@" in self.parameters[linked[0]]):
                raise InputError(
                    f"{field!r} is not estimated for each experiment; drop '@{label}'."
                )
            entries.append((None if linked else slot, linked))
        return entries

    def _vectors(self, points: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """The unknowns at each point, with the model's values for those that it leaves out."""
        vectors = np.tile(list(self.values.values()), (len(points), 1))
        entries = {name: self._entries(name) for name in {n: 0 for point in points for n in point}}
        for name in (name for name in entries if not any(linked for _, linked in entries[name])):
            raise InputError(f"{name!r} is not estimated, so it has no start. Set it in the model.")
        for vector, point in zip(vectors, points):
            for name, value in point.items():
                for (_, linked), entry in zip(
                    entries[name], spread(name, value, len(entries[name]))
                ):
                    vector[linked] = entry
        return vectors

    def _override(self, values: Mapping[str, Any] | None) -> tuple[Form, Any, Any]:
        """The form, the unknowns and the noise levels (NaN for free), with `values` in place."""
        if not isinstance(values, Mapping | None):
            raise InputError(
                f'The values must be a dict by name, such as {{"k": 0.5}}; got {type(values).__name__}.'
            )
        vector: list[Any] = list(self.values.values())
        levels: dict[str, Any] = {level.name: np.nan for level in self._form.likelihood.levels}
        constants: dict[int, Any] = {}
        for name, value in (values or {}).items():
            if name in levels and name not in self._form.layout.names:
                levels[name] = spread(name, value, 1)[0]
                continue
            entries = self._entries(name)
            for (slot, linked), entry in zip(entries, spread(name, value, len(entries))):
                for unknown in linked:
                    vector[unknown] = entry
                if slot is not None:
                    constants[slot] = entry
        return _with_constants(self._form, constants), _stack(vector), _stack(list(levels.values()))


def _stack(entries: list[Any]) -> Any:
    return (jnp if is_traced(entries) else np).array(entries, dtype=float)


def _with_constants(form: Form, constants: Mapping[int, Any]) -> Form:
    """Set slots that are not estimated, in every experiment."""
    if not constants:
        return form
    arrays = form.layout.replace(form.arrays, list(constants), _stack(list(constants.values())))
    table = form.experiments.assignment.constants
    for column, slot in enumerate(form.experiments.assignment.slots):
        if slot in constants:
            table = jnp.asarray(table).at[:, column].set(constants[slot])
    return eqx.tree_at(
        lambda f: (f.arrays, f.experiments.assignment.constants), form, (arrays, table)
    )


def _read(
    model: Model,
    data: Data,
    *,
    estimate: Any,
    noise: Any,
    t0: Any,
    conditions: Any,
    penalties: Any,
    settings: Settings,
) -> Parts:
    layout, arrays = dissect(model)
    if not isinstance(data, Data):
        raise InputError(
            f"data must be a jx.Data; got {type(data).__name__}. Read a file or a DataFrame with "
            '`jx.read_data(source, time="...")`, or use `jx.Data(times, {"x": values})`.'
        )
    if is_traced(arrays):
        raise InputError("Build the Problem outside JAX transforms, and pass values to its `nll`.")
    outputs = calls.output_names(layout)
    noises = noise_by_output(noise, outputs)
    reserved = {
        *condition_columns(conditions, data).values(),
        *scale_columns(noises, data, outputs),
    }
    columns, unused = match_columns(data, outputs, reserved)
    given = read_conditions(conditions, data, layout)
    if estimate is None:
        always_set = set.intersection(*map(set, given.values()))
        estimate = [layout.names[slot] for slot in layout.select(None) if slot not in always_set]
    unknowns, links = resolve(estimate, layout, flatten(arrays), given)
    indices = experiment_indices(data)
    experiments = [
        Experiment(label, start, given[label] | links[label], data.times[indices == index].tolist())
        for index, (label, start) in enumerate(zip(given, initial_times(t0, data, layout)))
    ]
    notes = (
        [f"The data columns {listing(unused)} match no output, and are not used."] if unused else []
    )
    gaps = [name for name in calls.increment_names(model) if name in columns]
    if gaps := [name for name in gaps if np.isnan(data.values[columns[name]][1:]).any()]:
        notes.append(
            f"The increment {listing(gaps)} has missing values. Each value is taken to count from "
            "the row before it, also where that row's value is missing."
        )
    measurements = measure(data, columns, outputs, noises)
    return Parts(model, unknowns, experiments, measurements, settings, (), notes)
