"""Turns the arguments of `design` into a problem with known noise, parameter draws and targets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array

from ..._arrays import Numbers, array_module, as_floats, rows_of
from ..._dynamics.kinds import dynamics_of
from ..._errors import InputError, listing, require_count
from ..._fit.starts import latin_hypercube
from ..._inference.information import data_information
from ..._model.base import Model
from ..._model.layout import flatten
from ..._model.names import chosen_names
from ..._problem.columns import NoiseModels
from ..._problem.known_noise import Sigma
from ..._problem.measurements import Measurements
from ..._problem.objective import Objective
from ..._problem.overrides import Overridden
from ..._problem.predictors import at_medians, held_at_medians
from ..._problem.synthetic import planned_problem
from ..derived import Derived, ModelFunction
from ..information.source import (
    CONSTRAINTS_IGNORED,
    ModelSource,
    ProblemSource,
    checked_evaluation,
    problem_source,
    refuse_options,
    starting_at,
)
from .space import as_vector

if TYPE_CHECKING:
    import pandas as pd

Draw: TypeAlias = Mapping[str, Numbers]
"""Values of some parameters by name, in place of the nominal ones."""
Robust: TypeAlias = "Mapping[str, tuple[Numbers, Numbers]] | Sequence[Draw] | pd.DataFrame"
Target: TypeAlias = str | Numbers | Mapping[str, Numbers] | ModelFunction


class DesignSetup(NamedTuple):
    source: ProblemSource
    objective: Objective
    """The source's problem with known noise levels, and with the nominal values as its own."""
    has_existing: bool
    """Whether the problem's measurements count as made."""
    columns: list[int]
    """The unknowns that the design is for."""
    templates: Measurements
    """One measurement of each output, whose noise the new ones share."""
    warnings: tuple[str, ...]

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.objective.parameters[column] for column in self.columns)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.objective.output_names[index] for index in self.templates.output)

    @property
    def existing_times(self) -> np.ndarray:
        measured = self.objective.measurements
        own = (measured.experiment == self.source.index) & np.isfinite(measured.time)
        return np.unique(measured.time[own & self.has_existing])

    def existing_root(self, point: Overridden) -> np.ndarray:
        """A triangular root of the existing measurements' information."""
        if not self.has_existing:
            return np.zeros((0, len(self.columns)))
        objective, values = self.objective.with_packed(point.packed), np.asarray(point.values)
        evaluation = checked_evaluation(objective, values)
        root = data_information(objective, values, evaluation).root[..., self.columns]
        return np.asarray(np.linalg.qr(root.reshape(-1, len(self.columns)), mode="r"))


def design_setup(
    source: ModelSource | ProblemSource,
    parameters: str | Iterable[str] | None,
    sigma: Sigma | None,
    noise: NoiseModels | None,
    outputs: str | Sequence[str] | None,
    existing: Numbers | None,
    t0: float | None,
) -> DesignSetup:
    """A model is first made a problem, whose data are the `existing` times."""
    times, warnings = as_vector("existing", () if existing is None else existing), ()
    if isinstance(source, ModelSource):
        model, t0, has_existing = (
            source.model,
            0.0 if t0 is None else float(as_floats(t0)),
            times.size > 0,
        )
        if sigma is None and noise is None:
            sigma = 1.0
            warnings = (
                "No noise level was given, so sigma is 1. Only the standard errors depend on it.",
            )
        if not has_existing:  # A problem needs a time, and an increment some time to count over.
            times = [dynamics_of(model).first_time_after(t0) if model.increments else t0]
        problem = planned_problem(
            model,
            times,
            estimate=parameters,
            sigma=sigma,
            noise=noise,
            outputs=outputs,
            t0=t0,
            by_time=False,
        )
        source = problem_source(problem)
        objective, parameters, outputs = source.objective, None, None  # The problem has them now.
    else:
        refuse_options("a problem or a fit, which has its own", t0=t0)
        if times.size:
            raise InputError(
                "A problem's data are the existing measurements. `existing=()` ignores them."
            )
        evaluated, has_existing = source.evaluated(sigma, noise), existing is None
        if evaluated.objective.wrapper is not None:
            raise InputError(
                "A design is for whole trajectories, not one-step fits. Pass `fit.model`."
            )
        objective = starting_at(evaluated.with_known_noise(), source.values)
        warnings = (*evaluated.warnings, *source.differences_from_a_fit())
        if predictors := list(objective.measurements.predictors):
            warnings += (held_at_medians(predictors, "The design chooses only the times."),)
        if evaluated.information.normals is not None:
            warnings += (CONSTRAINTS_IGNORED,)
    names = objective.parameters
    columns = chosen_names("parameter", names if parameters is None else parameters, names)
    templates = _templates(objective, source.index, outputs)
    return DesignSetup(source, objective, has_existing, columns, templates, warnings)


def parameter_draws(robust: Robust, count: int, seed: int, objective: Objective) -> list[Draw]:
    """A Latin hypercube over ranges, on the log scale where they are positive; or given points."""
    if hasattr(robust, "columns"):  # A DataFrame, told without importing pandas.
        robust = getattr(robust, "to_dict")("records")  # noqa: B009
    if isinstance(robust, Sequence) and robust and all(isinstance(p, Mapping) for p in robust):
        return list(robust)
    if not isinstance(robust, Mapping) or not robust:
        raise InputError(
            'robust must be a dict of ranges, such as {"k": (0.5, 2)}, or a list of dicts of '
            f"values; got {robust!r}."
        )
    ranges: dict[str, tuple[float, float]] = {}
    for name, ends in robust.items():
        ranges |= _ranges(name, ends, objective)
    shares = latin_hypercube(require_count("draws", count), len(ranges), seed)
    columns = [
        low * (high / low) ** share if low > 0 else low + (high - low) * share
        for (low, high), share in zip(ranges.values(), shares.T)
    ]
    return [dict(zip(ranges, row)) for row in np.transpose(columns).tolist()]


def target_gradients(target: Target, setup: DesignSetup, points: list[Overridden]) -> np.ndarray:
    """For each draw, the gradient of what a c-optimal design is to determine, as one row."""
    names = setup.parameters
    if callable(target):
        gradients = _gradients(target, setup, points)
    else:
        weights = {target: 1.0} if isinstance(target, str) else target
        if isinstance(weights, Mapping):
            row = np.zeros(len(names))
            for name, weight in weights.items():
                row[chosen_names("parameter", name, names)] = as_vector("target", weight, "weights")
        else:
            row = as_vector("target", weights, "weights")
        gradients = np.tile(row, (len(points), 1, 1))
    usable = np.isfinite(gradients).all() and gradients.any(axis=2).all()
    if not usable or gradients.shape[1:] != (1, len(names)):
        raise InputError(
            f"target must be one number that depends on {listing(names)}: a name, a function of "
            "the model, or a weight for each parameter."
        )
    return gradients


def _gradients(target: ModelFunction, setup: DesignSetup, points: list[Overridden]) -> np.ndarray:
    """The target is a function of all the model's numbers, since a draw may change constants."""
    layout, links, vectors = setup.objective.packed.layout, setup.source.experiment.links, []
    for packed, values, _ in points:
        own = rows_of(packed.experiments, setup.source.index)
        vectors.append(flatten(packed.system(own, packed.local(own, values)).arrays))

    def models(vector: np.ndarray | Array) -> dict[str, Model]:
        return {"": layout.build(layout.split(array_module(vector).asarray(vector)))}

    derived = Derived({"target": target}, models, np.asarray(vectors[0]))
    selection = np.array(list(links.values()))[:, None] == setup.columns
    return derived.gradients(np.array(vectors))[..., list(links)] @ selection


def _ranges(
    name: str, ends: tuple[Numbers, Numbers], objective: Objective
) -> dict[str, tuple[float, float]]:
    """The range of each number that a name stands for."""
    layout, is_unknown = objective.packed.layout, name in objective.parameters
    entries = [name] if is_unknown else [layout.names[slot] for slot in layout.slots(name)]
    try:
        low, high = (np.broadcast_to(as_floats(end).ravel(), len(entries)) for end in ends)
        if np.all(np.isfinite(high - low) & (low <= high)):
            return dict(zip(entries, zip(low.tolist(), high.tolist())))
    except (TypeError, ValueError):
        pass
    raise InputError(f"robust[{name!r}] must be a finite range, (lower, upper); got {ends!r}.")


def _templates(
    objective: Objective, experiment: int, outputs: str | Sequence[str] | None
) -> Measurements:
    """Each output's last measurement, if possible in this experiment, at the median level."""
    measured, names = objective.measurements, objective.output_names
    seen = np.unique(measured.output)
    if outputs is not None:
        seen = seen[chosen_names("measured output", outputs, [names[index] for index in seen])]
    groups = []
    for output in seen:
        rows = np.flatnonzero(measured.output == output)
        own = rows[measured.experiment[rows] == experiment]
        groups.append(own if own.size else rows)
    return at_medians(measured.typical(sorted(groups, key=lambda rows: rows[-1])))
