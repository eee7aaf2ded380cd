"""A problem as every later folder sees it, whether it came from Python or from a file."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import Numbers
from .._dynamics import calls
from .._dynamics.kinds import Dynamics, dynamics_of
from .._errors import InputError, SolveError
from .._integrate.settings import Settings
from .._integrate.status import Outcome, failure_message
from .._model.base import Model
from .._model.layout import layout_and_arrays
from .._model.names import by_part
from .assembly import assemble, cells
from .columns import NoiseModels
from .data import Data
from .evaluate import Evaluation
from .experiment import Experiment
from .known_noise import Sigma, describe_noise, noise_of, read_noise, replace_noise
from .measurements import Measurements
from .packed import PackedProblem, Prediction, to_all_unknowns
from .predictors import predictor_columns
from .priors import Term
from .unknowns import Link, Unknown


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """Plain records for use from Python. `packed` is the same, as arrays for compiled code.

    `dataclasses.replace` gives a variant, which is packed afresh.
    """

    model: Model
    data: Data
    unknowns: Sequence[Unknown]
    experiments: Sequence[Experiment]
    measurements: Measurements
    settings: Settings
    terms: Sequence[Term] = ()
    notes: Sequence[str] = ()
    """What a report should say about how the data were read."""
    columns: Mapping[int, str] = dataclasses.field(default_factory=dict)
    """The data column of each measured output, by its index."""
    constants: Collection[str] = ()
    """The names that `NamedConstant` values go by."""
    published: bool = False
    """A problem from files that others wrote is fitted with warnings, where a user's is refused."""
    wrapper: Model | None = None
    """What is solved in place of `model`, which it holds as its first field so that slots agree."""
    reader: Callable[[Data], "Objective"] | None = None
    """Reads other data with the user's options. A problem from files has none."""

    def with_data(self, data: Data) -> "Objective":
        if self.reader is None:
            raise InputError("This problem was read from files, so its data cannot be replaced.")
        return dataclasses.replace(self.reader(data), reader=self.reader)

    @cached_property
    def packed(self) -> PackedProblem:
        return assemble(self)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each measurement lies in the packed arrays of shape (experiments, rows)."""
        return cells(self.measurements, len(self.experiments))

    def with_packed(self, packed: PackedProblem) -> "Objective":
        """The same records with other arrays, such as tighter settings or a patch."""
        variant = copy.copy(self)
        vars(variant)["packed"] = packed
        return variant

    def with_measurements(self, measurements: Measurements) -> "Objective":
        return dataclasses.replace(self, measurements=measurements)

    def with_noise(self, sigma: Sigma | None, noise: NoiseModels | None) -> "Objective":
        """With known noise in place of its own, if either is given. `sigma` keeps the distributions."""
        if sigma is None and noise is None:
            return self
        names, given = self.output_names, noise if sigma is None else sigma
        measured = {names[index] for index in self.measurements.output}
        named = by_part(given, names) if isinstance(given, Mapping) else ()
        outputs = [name for name in names if name in measured or name in named]
        noises = read_noise(sigma, noise, outputs, len(self.data))
        return self.with_measurements(replace_noise(self.measurements, names, noises))

    def with_known_levels(self, levels: Numbers, factors: Numbers = 1.0) -> "Objective":
        """With the estimated levels fixed at these, and each measurement's scale times its factor."""
        if not self.measurements.levels and np.all(np.asarray(factors) == 1):
            return self
        known = self.measurements.with_known_levels(np.asarray(levels), factors)
        return self.with_measurements(known)

    def describe_noise(self, evaluation: Evaluation, factors: Numbers = 1.0) -> str:
        """Such as 'normal, sigma = 0.1', at the evaluation's levels times each value's factor."""
        known = self.measurements.with_known_levels(np.asarray(evaluation.levels), factors)
        scales = self.scales(evaluation) * np.asarray(factors)
        return describe_noise(noise_of(known, self.output_names, scales))

    def means(self, found: Evaluation | Prediction) -> np.ndarray:
        """The prediction of each measurement. Any leading axes of a batch are kept."""
        return np.asarray(found.signals)[..., *self.cells, 0]

    def scales(self, evaluation: Evaluation) -> np.ndarray:
        """The noise scale of each measurement."""
        return np.asarray(evaluation.scales)[self.cells]

    def gradients(self, found: Evaluation | Prediction) -> np.ndarray:
        """A row for each measurement: the gradient of its prediction by all the unknowns."""
        return to_all_unknowns(self.packed, np.asarray(found.jacobian)[:, :, 0])[self.cells]

    def to_grid(self, values: np.ndarray, padding: float | bool) -> np.ndarray:
        """Spread a last axis of measurements over the packed axes of experiments and rows."""
        grid = np.full((*values.shape[:-1], *self.packed.likelihood.present.shape), padding)
        grid[..., *self.cells] = values
        return grid

    @property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.model)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.unknowns)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {unknown.name: (unknown.lower, unknown.upper) for unknown in self.unknowns}

    @property
    def values(self) -> dict[str, float]:
        return {unknown.name: unknown.value for unknown in self.unknowns}

    @property
    def nominal(self) -> np.ndarray:
        """The model's own values of the unknowns, as a vector."""
        return np.array([unknown.value for unknown in self.unknowns], dtype=float)

    @property
    def labels(self) -> list[str]:
        """The label of each experiment."""
        return [experiment.label for experiment in self.experiments]

    @property
    def output_names(self) -> tuple[str, ...]:
        return calls.output_names(self.packed.layout)

    def measurement_table(self) -> dict[str, np.ndarray]:
        """Where each measurement was made, and of what: the first columns of a table."""
        measured = self.measurements
        return {
            "experiment": np.array(self.labels, dtype=object)[measured.experiment],
            "time": measured.time,
            **predictor_columns(measured, self.experiments),
            "output": np.array(self.output_names, dtype=object)[measured.output],
        }

    def require_solved(self, outcome: Outcome) -> None:
        """Raise `SolveError` for the first experiment whose solve failed."""
        for label, status, reached in zip(self.labels, *jax.device_get(outcome[:2])):
            if status:
                where = f"Experiment {label!r}: " if label else ""
                raise SolveError(where + failure_message(int(status), float(reached)))

    def models(self, vector: np.ndarray | Array) -> dict[str, Model]:
        """Each experiment's model, at these values of the unknowns. Works under JAX transforms."""
        layout, arrays = layout_and_arrays(self.model)
        models = {}
        for experiment in self.experiments:
            slots = list(experiment.values)
            filled = [
                vector[v.unknown] if isinstance(v, Link) else v for v in experiment.values.values()
            ]
            models[experiment.label] = layout.with_values(arrays, slots, filled)
        return models
