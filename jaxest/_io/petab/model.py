"""The `ODE` that an SBML model and PEtab's observables become."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._model.base import ODE, Event
from ..._simulate.steady_state import steady_state
from .programs import Program
from .vector_field import MatrixForm

EQUILIBRATES = "preequilibration.used"


class SlotNames(NamedTuple):
    """The names of the entries of each of the model's fields."""

    dynamic: tuple[str, ...]
    observed: tuple[str, ...]
    equilibration: tuple[str, ...]


class Limits(NamedTuple):
    """The problem's options for the solver, which pre-equilibration keeps to as well."""

    rtol: float
    atol: float | tuple[float, ...] | None
    max_steps: int


class Change(NamedTuple):
    """An `Event`, as formulas."""

    condition: Program
    action: Program


@dataclasses.dataclass(frozen=True, repr=False)
class Formulas:
    """Everything about the model but its numbers."""

    states: tuple[str, ...]
    outputs: tuple[str, ...]
    slots: SlotNames
    initial_state: Program
    restart: Program
    """The initial state, from the state that a pre-equilibration ended in."""
    vector_field: Program | MatrixForm
    jump_times: Program
    changes: tuple[Change, ...]
    observe: Program

    def __repr__(self) -> str:
        return f"Formulas({len(self.states)} states, {len(self.outputs)} outputs)"


class SbmlModel(ODE):
    """A model read from PEtab. Its parameters are named by their ids."""

    formulas: Formulas = eqx.field(static=True)
    dynamic: Any
    """What the states depend on. The entries that conditions set come last."""
    observed: Any
    """What only the outputs depend on."""
    equilibration: Any
    """Those last entries of `dynamic` during pre-equilibration. If only some experiments have one,
    a flag follows."""
    equilibrates: bool = eqx.field(static=True)
    limits: Limits = eqx.field(static=True)

    @property
    def states(self) -> Sequence[str]:
        return self.formulas.states

    def entry_labels(self) -> Mapping[str, Sequence[str]]:
        return self.formulas.slots._asdict()

    def initial_state(self) -> Array:
        def declared() -> Array:
            return self.formulas.initial_state(0.0, None, self.dynamic)

        if not self.equilibrates:
            return declared()
        if EQUILIBRATES in self.formulas.slots.equilibration:
            return lax.cond(self.equilibration[-1] != 0, lambda: self._equilibrated(), declared)
        return self._equilibrated()

    def vector_field(self, t: Array, y: Array, /) -> Array:
        return self.formulas.vector_field(t, y, self.dynamic)

    def jump_times(self) -> Any:
        return self.formulas.jump_times.scalars(0.0, None, self.dynamic)

    def events(self) -> list[Event]:
        def bound(program: Program) -> Any:
            return lambda t, y: program(t, y, self.dynamic).squeeze()

        return [
            Event(bound(condition), bound(action)) for condition, action in self.formulas.changes
        ]

    def observe(self, t: Array, y: Array, /) -> dict[str, Any]:
        slots = jnp.concatenate([self.dynamic, self.observed])
        return dict(zip(self.formulas.outputs, self.formulas.observe.scalars(t, y, slots)))

    def _equilibrated(self) -> Array:
        count = len(set(self.formulas.slots.equilibration) - {EQUILIBRATES})
        shared = self.dynamic[: self.dynamic.size - count]
        values = jnp.concatenate([shared, self.equilibration[:count]])
        unused = np.zeros(self.observed.shape), np.zeros(self.equilibration.shape)
        before = SbmlModel(self.formulas, values, *unused, equilibrates=False, limits=self.limits)
        rest = steady_state(before, start=before.initial_state(), t=np.inf, **self.limits._asdict())
        return self.formulas.restart(0.0, rest, self.dynamic)
