"""Turns the arguments of `design` into a problem with known noise, parameter draws and targets."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._dynamics import calls
from ..._errors import InputError, listing, require_count
from ..._fit.result import Fit
from ..._fit.starts import latin_hypercube
from ..._model.base import Map
from ..._model.layout import flatten
from ..._model.names import chosen_names
from ..._problem.measurements import Measurements
from ..._problem.objective import Objective
from ..._problem.overrides import override
from ..._problem.problem import Problem, objective_of
from ..._problem.unknowns import Link
from ..derived import Derived
from ..information.noise import OutputNoise, describe_noise
from ..information.planned import planned_problem
from ..information.rows import rows_at
from ..information.source import (
    Point,
    evaluated,
    experiment_index,
    nominal_values,
    point_of,
    refuse_options,
)
from .schedule import as_times


class Setting(NamedTuple):
    problem: Objective
    """Its noise levels are known. Its measurements are the existing ones, if `counted`."""
    counted: bool
    experiment: int
    nominal: dict[str, float]
    """Where the values differ from the problem's own."""
    columns: list[int]
    """The unknowns that the design is for."""
    templates: Measurements
    warnings: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.problem.parameters[column] for column in self.columns)

    @property
    def existing_times(self) -> np.ndarray:
        measured = self.problem.measurements
        own = (measured.experiment == self.experiment) & np.isfinite(measured.time) & self.counted
        return np.unique(measured.time[own])

    @property
    def noise(self) -> str:
        own, names = self.templates, calls.output_names(self.problem.packed.layout)
        levels = np.where(own.scale_output < 0, own.known_scale, np.nan)
        return describe_noise(
            {
                names[output]: OutputNoise(own.distributions[kind], level)
                for output, kind, level in zip(own.output, own.kind, levels)
            }
        )

    def known_root(self, point: Mapping[str, Any]) -> np.ndarray:
        """A triangular root of the existing measurements' information."""
        if not self.counted:
            return np.zeros((0, len(self.columns)))
        packed, values, _ = override(self.problem, self.problem.packed, point)
        problem = self.problem.with_packed(packed)
        rows = rows_at(Point(problem, values, evaluated(problem, values), ()))[0]
        return np.asarray(np.linalg.qr(rows.matrix[:, self.columns], mode="r"))


def setting_of(
    source: Any,
    *,
    parameters: Any,
    sigma: Any,
    noise: Any,
    outputs: Any,
    existing: Any,
    experiment: Any,
    t0: Any,
) -> Setting:
    times = None if existing is None else as_times("existing", existing)
    if not isinstance(source, Problem | Fit):
        refuse_options("a model, only with a problem or a fit", experiment=experiment)
        counted, t0 = times is not None and times.size > 0, 0.0 if t0 is None else t0
        assumed = sigma is None and noise is None
        sigma = 1.0 if assumed else sigma
        problem = objective_of(
            planned_problem(
                source,
                times if counted else [_placeholder_time(source, t0)],
                parameters=parameters,
                sigma=sigma,
                noise=noise,
                outputs=outputs,
                t0=t0,
                by_time=False,
            )
        )
        note = "No noise level was given, so sigma is 1. Only the standard errors depend on it."
        columns = list(range(len(problem.parameters)))
        return Setting(
            problem, counted, 0, {}, columns, _templates(problem, 0, None), (note,) * assumed
        )
    refuse_options("a problem or a fit, which has its own", t0=t0)
    if times is not None and times.size:
        raise InputError(
            "A problem's data are the existing measurements. `existing=()` ignores them."
        )
    point = point_of(source, sigma, noise)
    if point.problem.wrapper is not None:
        raise InputError("A design is for whole trajectories, not one-step fits. Pass `fit.model`.")
    problem = point.with_known_levels(rows_at(point)[1])
    index, names = experiment_index(problem, experiment), problem.parameters
    return Setting(
        problem,
        times is None,
        index,
        dict(zip(names, nominal_values(source).tolist())) if isinstance(source, Fit) else {},
        chosen_names("parameter", names if parameters is None else parameters, names),
        _templates(problem, index, outputs),
        point.warnings,
    )


def parameter_draws(robust: Any, draws: int, seed: int, problem: Objective) -> list[dict[str, Any]]:
    """A Latin hypercube over ranges, on the log scale where they are positive; or given points."""
    if hasattr(robust, "to_dict") and hasattr(robust, "columns"):
        robust = robust.to_dict("records")
    if isinstance(robust, Sequence) and robust and all(isinstance(p, Mapping) for p in robust):
        return [dict(point) for point in robust]
    if not isinstance(robust, Mapping) or not robust:
        raise InputError(
            'robust must be a dict of ranges, such as {"k": (0.5, 2)}, or a list of dicts of '
            "values; "
            f"got {robust!r}."
        )
    ranges = {
        entry: ends for name in robust for entry, ends in _ranges(name, robust[name], problem)
    }
    shares = latin_hypercube(require_count("draws", draws), len(ranges), seed)
    columns = [
        low * (high / low) ** share if low > 0 else low + (high - low) * share
        for (low, high), share in zip(ranges.values(), shares.T)
    ]
    return [dict(zip(ranges, row)) for row in np.transpose(columns).tolist()]


def target_gradients(
    target: Any, setting: Setting, points: Sequence[Mapping[str, Any]]
) -> np.ndarray:
    """For each draw, the gradient of what a c-optimal design is to determine."""
    names, problem = setting.names, setting.problem
    if callable(target):
        gradients = _gradients(target, setting, points)
    else:
        weights = {target: 1.0} if isinstance(target, str) else target
        if isinstance(weights, Mapping):
            row = np.zeros(len(names))
            for name, weight in weights.items():
                row[chosen_names("parameter", name, names)] = as_times("target", weight)
        else:
            row = as_times("target", weights)
        gradients = np.tile(row, (len(points), 1, 1))
    if gradients.shape[1:] != (1, len(names)) or not np.all(
        np.isfinite(gradients) & gradients.any(2, keepdims=True)
    ):
        raise InputError(
            f"target must be one number that depends on {listing(problem.parameters)}: a name, a "
            "function of the model, or a weight for each parameter."
        )
    return gradients


def _gradients(target: Any, setting: Setting, points: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """By all the model's numbers, since a draw may change constants as well as unknowns."""
    problem, layout = setting.problem, setting.problem.packed.layout
    experiment = problem.experiments[setting.experiment]
    selection, vectors = np.zeros((len(layout.names), len(problem.parameters))), []
    for slot, value in experiment.values.items():
        if isinstance(value, Link):
            selection[slot, value.unknown] = 1
    for point in points:
        packed, values, _ = override(problem, problem.packed, point)
        own = jax.tree.map(lambda leaf: leaf[setting.experiment], packed.experiments)
        vectors.append(flatten(packed.system(own, packed.local(own, values)).arrays))
    derived = Derived(
        {"target": target}, lambda vector: {"": layout.build(layout.split(vector))}, vectors[0]
    )
    linked = selection.any(axis=1)
    return derived.gradients(np.array(vectors))[..., linked] @ selection[linked][:, setting.columns]


def _ranges(name: str, ends: Any, problem: Objective) -> list[tuple[str, tuple[float, float]]]:
    layout = problem.packed.layout
    own = name in problem.parameters
    entries = [name] if own else [layout.names[slot] for slot in layout.slots(name)]
    try:
        low, high = (
            np.broadcast_to(np.ravel(np.asarray(end, float)), len(entries)) for end in ends
        )
        usable = np.all(np.isfinite(high - low) & (low <= high))
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(f"robust[{name!r}] must be a finite range, (lower, upper); got {ends!r}.")
    return list(zip(entries, zip(low.tolist(), high.tolist())))  # pyright: ignore


def _templates(problem: Objective, experiment: int, outputs: Any) -> Measurements:
    """Each output's last measurement, if possible in this experiment, at the median level."""
    measured, names = problem.measurements, calls.output_names(problem.packed.layout)
    seen = np.unique(measured.output)
    if outputs is not None:
        seen = seen[chosen_names("measured output", outputs, [names[index] for index in seen])]
    chosen, scales = np.zeros(len(measured), dtype=bool), measured.known_scale.copy()
    for output in seen:
        rows = np.flatnonzero(measured.output == output)
        own = rows[measured.experiment[rows] == experiment]
        rows = own if own.size else rows
        chosen[rows[-1]], scales[rows[-1]] = True, np.median(scales[rows])
    return dataclasses.replace(measured, known_scale=scales).select(chosen)


def _placeholder_time(model: Any, t0: float) -> float:
    """As early as can be. An increment needs some time to count over."""
    if not getattr(model, "increments", ()):
        return t0
    return t0 + 1 if isinstance(model, Map) else t0 + 1e-9 * max(abs(t0), 1)
