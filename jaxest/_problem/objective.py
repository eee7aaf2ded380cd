"""A problem as every later folder sees it, whether it came from Python or from a file."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._dynamics import calls
from .._dynamics.kinds import Dynamics, dynamics_of
from .._errors import InputError, SolveError
from .._integrate.settings import Settings
from .._integrate.status import Outcome, failure_message
from .._model.base import Model
from .._model.layout import flatten, layout_and_arrays
from .assembly import assemble, cells
from .data import Data
from .experiment import Experiment
from .measurements import Measurements
from .packed import PackedProblem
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
    """The names that `Fixed` values go by."""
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
    def labels(self) -> list[str]:
        """The label of each experiment."""
        return [experiment.label for experiment in self.experiments]

    @property
    def output_names(self) -> tuple[str, ...]:
        return calls.output_names(self.packed.layout)

    def measurement_table(self) -> dict[str, np.ndarray]:
        """The experiment, time and output of each measurement, as the first columns of a table."""
        measured = self.measurements
        return {
            "experiment": np.array(self.labels, dtype=object)[measured.experiment],
            "time": measured.time,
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
            if is_traced(vector):
                model = layout.build(layout.replace(arrays, slots, jnp.array(filled)))
            else:
                flat = np.array(flatten(arrays))
                flat[slots] = filled
                model = layout.to_model(flat)
            models[experiment.label] = model
        return models
