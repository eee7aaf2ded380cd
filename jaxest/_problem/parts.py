"""A problem in plain records, whether it came from Python or from a file."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

from .._model.base import Model
from .._solve.settings import Settings
from .measurements import Measurements
from .priors import Term
from .unknowns import Link, Unknown

Values = Mapping[int, float | Link]
"""What some slots hold."""


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One trajectory of the model."""

    label: str
    t0: float
    values: Values
    """The slots that differ from the model's own values, estimated ones included."""
    schedule: Sequence[float] = ()
    """The times between which increments count, if there are more than the measured ones."""


@dataclasses.dataclass(frozen=True)
class Parts:
    model: Model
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
