"""The base of a model whose initial state comes from a steady state under other conditions."""

import abc
from collections.abc import Sequence

from jaxtyping import Array

from .base import ODE


class Equilibrating(ODE):
    """It shows its two phases, so that a problem can share the first between experiments."""

    @abc.abstractmethod
    def equilibration_slots(self) -> Sequence[int] | None:
        """The slots that the first phase reads; `None` if this model has no such phase."""

    @abc.abstractmethod
    def first_phase(self) -> tuple[ODE, Array]:
        """The model that comes to rest, and how long it runs: for ever, or 0 if it is not needed."""

    @abc.abstractmethod
    def second_phase(self, rest: Array) -> ODE:
        """The model that goes on from the state `rest`, which it holds as one more, last, field."""
