"""One experiment: what sets its trajectory apart from the others."""

import dataclasses
from collections.abc import Mapping, Sequence

from .unknowns import Link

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
