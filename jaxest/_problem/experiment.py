"""One experiment: what sets its trajectory apart from the others."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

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

    @property
    def links(self) -> dict[int, int]:
        """The index of the unknown in each slot that one fills."""
        return links_in(self.values)


def links_in(values: Values) -> dict[int, int]:
    return {slot: value.unknown for slot, value in values.items() if isinstance(value, Link)}


def unknowns_in(slot: int, experiments: Iterable[Experiment]) -> list[int]:
    """The unknowns that fill a slot in any of these experiments."""
    held = (experiment.values.get(slot) for experiment in experiments)
    return sorted({value.unknown for value in held if isinstance(value, Link)})
